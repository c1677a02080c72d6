package lease

import (
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"
)

// Cmp is one condition of a transaction. Make one with Absent or ModRevisionIs.
type Cmp struct{ pb *pb.Compare }

// Absent holds if key does not exist.
func Absent(key string) Cmp {
	return Cmp{&pb.Compare{Key: []byte(key), Target: pb.Compare_CREATE, Result: pb.Compare_EQUAL, TargetUnion: &pb.Compare_CreateRevision{}}}
}

// ModRevisionIs holds if key was last changed at revision. For an absent key that is 0.
func ModRevisionIs(key string, revision int64) Cmp {
	return Cmp{&pb.Compare{Key: []byte(key), Target: pb.Compare_MOD, Result: pb.Compare_EQUAL, TargetUnion: &pb.Compare_ModRevision{ModRevision: revision}}}
}

// Op is one step of a transaction. Make one with Get, Put, Delete or their variants.
// It never changes, and may be used again.
type Op struct{ pb *pb.RequestOp }

// Put writes key, with no lease.
func Put(key string, value []byte) Op { return PutLeased(key, value, 0) }

// PutLeased writes a key that goes when the lease does. With an id of 0 it is Put, and the key stays.
func PutLeased(key string, value []byte, id ID) Op {
	// The value is cloned because a copy of the call may outlive Txn.
	put := &pb.PutRequest{Key: []byte(key), Value: slices.Clone(value), Lease: int64(id)}
	return Op{&pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: put}}}
}

// Delete removes key.
func Delete(key string) Op { return DeleteRange(key, "") }

// DeleteRange removes the keys from from up to, but without, to.
func DeleteRange(from, to string) Op {
	keys := &pb.DeleteRangeRequest{Key: []byte(from), RangeEnd: []byte(to)}
	return Op{&pb.RequestOp{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: keys}}}
}

// Get reads key.
func Get(key string) Op { return getRange(key, "") }

// GetPrefix reads, in key order, every key that starts with prefix, which must not be empty.
func GetPrefix(prefix string) Op { return getRange(prefix, prefixEnd(prefix)) }

func getRange(from, to string) Op {
	keys := &pb.RangeRequest{Key: []byte(from), RangeEnd: []byte(to)}
	return Op{&pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: keys}}}
}

// Limit makes a read return at most n keys. 0 is no limit.
func (o Op) Limit(n int) Op { return o.editRead(func(r *pb.RangeRequest) { r.Limit = int64(n) }) }

// KeysOnly makes a read leave out the values. Some versions of etcd then leave out the leases too.
func (o Op) KeysOnly() Op { return o.editRead(func(r *pb.RangeRequest) { r.KeysOnly = true }) }

func (o Op) editRead(edit func(*pb.RangeRequest)) Op {
	if !o.writes() {
		o.pb = proto.CloneOf(o.pb)
		edit(o.pb.GetRequestRange())
	}
	return o
}

func (o Op) writes() bool { return o.pb.GetRequestRange() == nil }

// prefixEnd returns the end of the range of keys that start with prefix.
func prefixEnd(prefix string) string {
	end := []byte(prefix)
	for i := len(end) - 1; i >= 0; i-- {
		if end[i] < 0xff {
			end[i]++
			return string(end[:i+1])
		}
	}
	return "\x00" // etcd's word for "no end"
}
