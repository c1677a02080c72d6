package lease

import (
	"bytes"
	"cmp"
	"context"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"
)

// Once its file has outgrown the quota, etcd before 3.4.20 and 3.5.7 refuses
// every transaction, even one that only reads. Plain reads still work, so for
// fullFor after such a refusal they stand in.
const fullFor = time.Minute

func (l *link) isFull() bool {
	since := l.fullSince.Load()
	return since != nil && time.Since(*since) < fullFor
}

// noteFull reports whether err, from a transaction without writes, is that refusal.
func (l *link) noteFull(err error) bool {
	if !said(err, rpctypes.ErrGRPCNoSpace) {
		return false
	}
	l.fullSince.Store(new(time.Now()))
	return true
}

// read runs a transaction that has no writes.
func (l *link) read(ctx context.Context, req *pb.TxnRequest) (*pb.TxnResponse, error) {
	kv := pb.NewKVClient(l.conn)
	if !l.isFull() {
		if resp, err := kv.Txn(ctx, req); !l.noteFull(err) {
			return resp, err
		}
	}
	return readInSteps(ctx, kv, req)
}

// readInSteps is as atomic as a transaction: its first read is linearizable,
// and the others are pinned to the revision that it saw.
func readInSteps(ctx context.Context, kv pb.KVClient, req *pb.TxnRequest) (*pb.TxnResponse, error) {
	out := &pb.TxnResponse{Succeeded: true}
	step := func(r *pb.RangeRequest) (*pb.RangeResponse, error) {
		r = proto.CloneOf(r)
		r.Revision, r.Serializable = out.GetHeader().GetRevision(), out.Header != nil
		resp, err := kv.Range(ctx, r)
		if out.Header == nil {
			out.Header = resp.GetHeader()
		}
		return resp, err
	}
	for _, condition := range req.Compare {
		resp, err := step(&pb.RangeRequest{Key: condition.Key})
		if err != nil {
			return nil, err
		}
		out.Succeeded = out.Succeeded && holds(condition, resp.Kvs)
	}
	branch := req.Failure
	if out.Succeeded {
		branch = req.Success
	}
	out.Responses = make([]*pb.ResponseOp, len(branch))
	var steps errgroup.Group // together, since a transaction may have a hundred
	for i, op := range branch {
		first := out.Header == nil
		steps.Go(func() error {
			resp, err := step(op.GetRequestRange())
			out.Responses[i] = &pb.ResponseOp{Response: &pb.ResponseOp_ResponseRange{ResponseRange: resp}}
			return err
		})
		if first && steps.Wait() != nil {
			break
		}
	}
	return out, steps.Wait()
}

// holds judges a condition on one key as etcd does.
func holds(c *pb.Compare, found []*mvccpb.KeyValue) bool {
	var kv *mvccpb.KeyValue
	if len(found) > 0 {
		kv = found[0]
	}
	var order int
	switch c.Target {
	case pb.Compare_MOD:
		order = cmp.Compare(kv.GetModRevision(), c.GetModRevision())
	case pb.Compare_CREATE:
		order = cmp.Compare(kv.GetCreateRevision(), c.GetCreateRevision())
	case pb.Compare_LEASE:
		order = cmp.Compare(kv.GetLease(), c.GetLease())
	default:
		if kv == nil {
			return false
		}
		order = bytes.Compare(kv.Value, c.GetValue())
	}
	if c.Result == pb.Compare_NOT_EQUAL {
		return order != 0
	}
	byOrder := map[int]pb.Compare_CompareResult{-1: pb.Compare_LESS, 0: pb.Compare_EQUAL, 1: pb.Compare_GREATER}
	return c.Result == byOrder[order]
}
