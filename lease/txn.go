package lease

import (
	"context"
	"fmt"
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// Txn runs Then if every condition holds, and Else otherwise, atomically.
type Txn struct {
	If         []Cmp // may be empty
	Then, Else []Op  // run in order
}

// Response is the outcome of one run of a transaction.
type Response struct {
	Revision  int64    // of the store, after the transaction
	ClusterID uint64   // of the etcd that answered
	RaftTerm  uint64   // grows with each of etcd's elections
	Succeeded bool     // Then ran, in the copy that answered first
	Results   []Result // one for each operation of the branch that ran
}

// Result is what one operation returned.
type Result struct {
	KVs   []KV  // what a read found
	Count int64 // keys that a read matched, regardless of its limit, or that a delete removed
}

// KV is a key as read.
type KV struct {
	Key            string
	Value          []byte
	CreateRevision int64 // of the write that made the key
	ModRevision    int64 // of its last change
	Lease          ID    // 0 if it has none
}

// Find returns key as the last read that saw it did.
func (r Response) Find(key string) (KV, bool) {
	for _, result := range slices.Backward(r.Results) {
		if i := slices.IndexFunc(result.KVs, func(kv KV) bool { return kv.Key == key }); i >= 0 {
			return result.KVs[i], true
		}
	}
	return KV{}, false
}

// KVs returns all that was read, in order.
func (r Response) KVs() []KV {
	var kvs []KV
	for _, result := range r.Results {
		kvs = append(kvs, result.KVs...)
	}
	return kvs
}

// Txn runs t, linearizably. It keeps trying until ctx ends, or for
// 5 s if ctx has no deadline. A transaction that has no write in
// either branch adds nothing to etcd's log.
//
// A slow transaction is sent to several members, so it may run more than once,
// and a copy may run at any time after Txn has returned, with or without an
// error. Therefore:
//
//   - Guard every write with a condition that the write itself makes false for
//     good, such as a key's ModRevision. Absent alone holds again once the key
//     has been deleted.
//   - Succeeded can be false because another copy of this very call won. End
//     both branches with a Get, and judge by what is read back.
func (c *Client) Txn(ctx context.Context, t Txn) (Response, error) {
	req := &pb.TxnRequest{Success: requests(t.Then), Failure: requests(t.Else)}
	for _, condition := range t.If {
		req.Compare = append(req.Compare, condition.pb)
	}
	if len(t.Then)+len(t.Else) == 0 {
		if len(t.If) == 0 {
			return Response{}, fmt.Errorf("%w: the transaction is empty", ErrRejected)
		}
		// A member answers bare conditions from its own, possibly stale, copy.
		req.Success = requests([]Op{Get(string(t.If[0].pb.GetKey())).KeysOnly()})
	}
	kind := readCall
	if slices.ContainsFunc(t.Then, Op.writes) || slices.ContainsFunc(t.Else, Op.writes) {
		kind = writeCall
	}
	resp, err := call(ctx, c, kind, func(ctx context.Context, l *link) (*pb.TxnResponse, error) {
		if kind == readCall {
			return l.read(ctx, req)
		}
		return pb.NewKVClient(l.conn).Txn(ctx, req)
	})
	if err != nil {
		return Response{}, err
	}
	out := Response{Revision: resp.GetHeader().GetRevision(), ClusterID: resp.GetHeader().GetClusterId(), RaftTerm: resp.GetHeader().GetRaftTerm(), Succeeded: resp.GetSucceeded()}
	if len(t.Then)+len(t.Else) > 0 {
		for _, op := range resp.GetResponses() {
			out.Results = append(out.Results, result(op))
		}
	}
	return out, nil
}

func requests(ops []Op) []*pb.RequestOp {
	out := make([]*pb.RequestOp, len(ops))
	for i, op := range ops {
		out[i] = op.pb
	}
	return out
}

func result(op *pb.ResponseOp) Result {
	read := op.GetResponseRange()
	r := Result{Count: read.GetCount() + op.GetResponseDeleteRange().GetDeleted()}
	for _, kv := range read.GetKvs() {
		r.KVs = append(r.KVs, KV{Key: string(kv.Key), Value: kv.Value, CreateRevision: kv.CreateRevision, ModRevision: kv.ModRevision, Lease: ID(kv.Lease)})
	}
	return r
}
