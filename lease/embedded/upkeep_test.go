package embedded

import (
	"context"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"baton/lease"
)

func TestTidyingBringsAFullMemberBack(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cfg := threeMembers(t)[0]
	cfg.Members, cfg.QuotaBytes = nil, 2<<20
	s := start(t, cfg)
	if err := s.Ready(ctx); err != nil || s.NeedsTidying() {
		t.Fatalf("a new member is not ready (%v), or wants tidying", err)
	}
	client, err := lease.New(lease.Config{Endpoints: []string{s.ClientURL()}})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	for err == nil {
		_, err = client.Txn(ctx, lease.Txn{Then: []lease.Op{lease.Put("k", make([]byte, 64<<10))}})
	}
	if !s.isFull() || !s.NeedsTidying() {
		t.Fatalf("writes ended with %v, and no tidying is due", err)
	}
	if err := s.Tidy(ctx); err != nil || s.NeedsTidying() {
		t.Fatalf("tidying did not help: %v", err)
	}
	if _, err := s.etcd.Server.Put(ctx, &pb.PutRequest{Key: []byte("k"), Value: []byte("v")}); err != nil || s.Peek(ctx, "k") != "v" {
		t.Fatalf("no write after tidying: %v", err)
	}
}
