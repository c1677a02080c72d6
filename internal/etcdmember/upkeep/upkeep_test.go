package upkeep_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"baton/internal/etcdmember/upkeep"
	"baton/lease"
	"baton/lease/embedded"
)

func TestTidyingBringsAFullMemberBack(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	host := fmt.Sprintf("http://127.%d.%d.%d", 1+rand.N(250), rand.N(250), 1+rand.N(250))
	cfg := embedded.Config{DataDir: t.TempDir(), ClientURL: host + ":23790", PeerURL: host + ":23800", NoSync: true, QuotaBytes: 2 << 20}
	server, err := embedded.Start(cfg)
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	s := upkeep.Of(server)
	if err := server.Ready(ctx); err != nil || s.NeedsTidying() {
		t.Fatalf("a new member is not ready (%v), or wants tidying", err)
	}
	client, err := lease.New(lease.Config{Endpoints: []string{cfg.ClientURL}})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	for err == nil {
		_, err = client.Txn(ctx, lease.Txn{Then: []lease.Op{lease.Put("k", make([]byte, 64<<10))}})
	}
	if !s.IsFull() || !s.NeedsTidying() {
		t.Fatalf("writes ended with %v, and no tidying is due", err)
	}
	if err := s.Tidy(ctx); err != nil || s.NeedsTidying() {
		t.Fatalf("tidying did not help: %v", err)
	}
	if _, err := s.Etcd.Put(ctx, &pb.PutRequest{Key: []byte("k"), Value: []byte("v")}); err != nil || s.Peek(ctx, "k") != "v" {
		t.Fatalf("no write after tidying: %v", err)
	}
}
