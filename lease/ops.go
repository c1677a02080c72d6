package lease

import (
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// ID names a lease. 0 is no lease.
type ID int64

// Relation is how a key's property must stand to the given one.
type Relation pb.Compare_CompareResult

// The relations.
const (
	Equal    = Relation(pb.Compare_EQUAL)
	NotEqual = Relation(pb.Compare_NOT_EQUAL)
	Less     = Relation(pb.Compare_LESS)
	Greater  = Relation(pb.Compare_GREATER)
)

// Cmp is one condition of a transaction.
type Cmp struct{ pb *pb.Compare }

func compare(key string, target pb.Compare_CompareTarget, r Relation) Cmp {
	return Cmp{&pb.Compare{Key: []byte(key), Target: target, Result: pb.Compare_CompareResult(r)}}
}

// ModRevision compares the revision of key's last change, which is 0 if it is absent.
func ModRevision(key string, r Relation, revision int64) Cmp {
	c := compare(key, pb.Compare_MOD, r)
	c.pb.TargetUnion = &pb.Compare_ModRevision{ModRevision: revision}
	return c
}

// CreateRevision compares the revision that created key, which is 0 if it is absent.
func CreateRevision(key string, r Relation, revision int64) Cmp {
	c := compare(key, pb.Compare_CREATE, r)
	c.pb.TargetUnion = &pb.Compare_CreateRevision{CreateRevision: revision}
	return c
}

// Value compares key's value. It is false for an absent key, whatever the relation.
func Value(key string, r Relation, value []byte) Cmp {
	c := compare(key, pb.Compare_VALUE, r)
	c.pb.TargetUnion = &pb.Compare_Value{Value: slices.Clone(value)}
	return c
}

// Lease compares key's lease, which is 0 if it has none or is absent.
func Lease(key string, r Relation, id ID) Cmp {
	c := compare(key, pb.Compare_LEASE, r)
	c.pb.TargetUnion = &pb.Compare_Lease{Lease: int64(id)}
	return c
}

// Absent holds if key does not exist.
func Absent(key string) Cmp { return CreateRevision(key, Equal, 0) }

// Exists holds if key exists.
func Exists(key string) Cmp { return CreateRevision(key, Greater, 0) }

type verb int

const (
	get verb = iota
	put
	del
)

// Op is one step of a transaction.
type Op struct {
	verb       verb
	key, end   string
	value      []byte
	lease      ID
	limit      int64
	descending bool
	keysOnly   bool
}

// Put writes key, with no lease.
func Put(key string, value []byte) Op { return Op{verb: put, key: key, value: value} }

// PutLeased writes a key that goes when the lease does.
func PutLeased(key string, value []byte, id ID) Op {
	return Op{verb: put, key: key, value: value, lease: id}
}

// Delete removes key.
func Delete(key string) Op { return Op{verb: del, key: key} }

// DeletePrefix removes every key that starts with prefix, which must not be empty.
func DeletePrefix(prefix string) Op { return DeleteRange(prefix, PrefixEnd(prefix)) }

// DeleteRange removes the keys from from up to, but without, to.
func DeleteRange(from, to string) Op { return Op{verb: del, key: from, end: to} }

// Get reads key.
func Get(key string) Op { return Op{key: key} }

// GetPrefix reads, in key order, every key that starts with prefix, which must not be empty.
func GetPrefix(prefix string) Op { return GetRange(prefix, PrefixEnd(prefix)) }

// GetRange reads, in key order, the keys from from up to, but without, to.
func GetRange(from, to string) Op { return Op{key: from, end: to} }

// Limit makes a read return at most n keys.
func (o Op) Limit(n int) Op { o.limit = int64(n); return o }

// Descending makes a read start from the last key.
func (o Op) Descending() Op { o.descending = true; return o }

// KeysOnly makes a read leave out the values. Some versions of etcd then leave out the leases too.
func (o Op) KeysOnly() Op { o.keysOnly = true; return o }

// PrefixEnd returns the end of the range of keys that start with prefix.
func PrefixEnd(prefix string) string {
	end := []byte(prefix)
	for i := len(end) - 1; i >= 0; i-- {
		if end[i] < 0xff {
			end[i]++
			return string(end[:i+1])
		}
	}
	return "\x00" // etcd's word for "no end"
}

func (o Op) request() *pb.RequestOp {
	key, end := []byte(o.key), []byte(o.end)
	switch o.verb {
	case put:
		return &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: key, Value: o.value, Lease: int64(o.lease)}}}
	case del:
		return &pb.RequestOp{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: &pb.DeleteRangeRequest{Key: key, RangeEnd: end}}}
	}
	read := &pb.RangeRequest{Key: key, RangeEnd: end, Limit: o.limit, KeysOnly: o.keysOnly}
	if o.descending {
		read.SortOrder = pb.RangeRequest_DESCEND
	}
	return &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: read}}
}
