package lease

import (
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// These make the rest of etcd's conditions and orders, with which checkReads compares readInSteps to etcd.

func related(relation pb.Compare_CompareResult, c Cmp) Cmp {
	c.pb.Result = relation
	return c
}

func present(key string) Cmp { return related(pb.Compare_GREATER, Absent(key)) }

func createdAt(key string, revision int64) Cmp {
	return Cmp{&pb.Compare{Key: []byte(key), Target: pb.Compare_CREATE, TargetUnion: &pb.Compare_CreateRevision{CreateRevision: revision}}}
}

func valueIs(key, value string) Cmp {
	return Cmp{&pb.Compare{Key: []byte(key), Target: pb.Compare_VALUE, TargetUnion: &pb.Compare_Value{Value: []byte(value)}}}
}

func leaseIs(key string, id int64) Cmp {
	return Cmp{&pb.Compare{Key: []byte(key), Target: pb.Compare_LEASE, TargetUnion: &pb.Compare_Lease{Lease: id}}}
}

func descending(read Op) Op {
	return read.editRead(func(r *pb.RangeRequest) { r.SortOrder = pb.RangeRequest_DESCEND })
}

func TestAnOpNeverChanges(t *testing.T) {
	all := GetPrefix("/a/")
	few := all.Limit(2).KeysOnly()
	if a, f := all.pb.GetRequestRange(), few.pb.GetRequestRange(); a.Limit != 0 || a.KeysOnly || f.Limit != 2 || !f.KeysOnly {
		t.Errorf("the read is %v, and its limited copy %v", a, f)
	}
	value := []byte("v")
	put := Put("/a", value).Limit(1)
	value[0] = 'w'
	if got := put.pb.GetRequestPut().GetValue(); string(got) != "v" {
		t.Errorf("the write has the value %q", got)
	}
}
