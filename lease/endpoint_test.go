package lease

import (
	"context"
	"net"
	"sync/atomic"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"

	"baton/internal/sys/clock"
)

// slowDisk answers the first ping of each connection at once, and all else late: the worst case for an old link.
type slowDisk struct {
	pb.UnimplementedKVServer
	seen atomic.Pointer[string]
}

func (s *slowDisk) Txn(ctx context.Context, _ *pb.TxnRequest) (*pb.TxnResponse, error) {
	p, _ := peer.FromContext(ctx)
	from := p.Addr.String()
	last := s.seen.Swap(&from)
	if last != nil && *last == from {
		clock.Sleep(ctx, 4*redialEvery)
	}
	return &pb.TxnResponse{}, nil
}

func TestSlowMemberKeepsItsLink(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := grpc.NewServer()
	pb.RegisterKVServer(server, &slowDisk{})
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)

	c := newClient(t, Config{Endpoints: []string{listener.Addr().String()}})
	first, err := c.endpoints[0].await(within(t, patience), isTLS)
	must(t, err)
	run(t, c, Put("/k", nil))
	if first.ctx.Err() != nil {
		t.Errorf("the link was given up: %v", context.Cause(first.ctx))
	}
}
