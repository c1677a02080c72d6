package store

import (
	"context"
	"errors"
	"net"
	"testing"
	"time"

	"baton/internal/record"
	"baton/lease"
	"baton/lease/embedded"
)

func TestDataIndexDoesNotDrift(t *testing.T) {
	data := record.Data{Format: 1, Seq: 12, Term: 7, AppVersion: "2.1"}
	wantPinned(t, "data_index", dataIndex{Data: data, Receipts: []record.Instance{0xa1, 0xb2}})
	if got, err := decode[record.Data](lease.KV{Value: pinned(t, "data_index")}); got != data || err != nil {
		t.Errorf("a node reads %+v, %v", got, err)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func storeOnEtcd(ctx context.Context, t *testing.T) *Store {
	t.Helper()
	free, err := net.Listen("tcp", "127.0.78.1:0") // an address of its own, so that no other test takes the port meanwhile
	must(t, err)
	free.Close()
	server, err := embedded.Start(embedded.Config{DataDir: t.TempDir(), ClientURL: "http://" + free.Addr().String(), PeerURL: "http://127.0.0.1:0", NoSync: true})
	must(t, err)
	t.Cleanup(func() { server.Close() })
	must(t, server.Ready(ctx))
	client, err := lease.New(lease.Config{Endpoints: []string{"http://" + free.Addr().String()}})
	must(t, err)
	t.Cleanup(client.Close)
	return New(client, "/baton", "db")
}

func TestRepeatedOrLateDataWriteChangesNothing(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	s := storeOnEtcd(ctx, t)
	term := &record.Term{
		Format: 1, Number: 7, Holder: record.Peer{Node: "a"}, State: record.Held,
		Timings: record.Timings{FailoverTimeout: time.Second, LeaseTTL: time.Second},
	}
	records, err := s.WriteTerm(ctx, &record.Change{Term: term}, 0)
	must(t, err)
	put := func(value string) DataChange { return DataChange{Node: "a", Key: "k", Value: []byte(value)} }
	want := func(seq uint64, value string) *Data {
		t.Helper()
		d, err := s.ReadData(ctx)
		if must(t, err); d.Seq != seq || string(d.Values["k"]) != value {
			t.Fatalf("got change %d and %q, want %d and %q", d.Seq, d.Values["k"], seq, value)
		}
		return d
	}

	// One copy wins, another write follows, and only then does the second copy answer.
	empty := want(0, "")
	must(t, s.writeData(ctx, empty, put("first"), 1))
	must(t, s.WriteData(ctx, put("second")))
	must(t, s.writeData(ctx, empty, put("first"), 1))
	want(2, "second")

	must(t, s.writeData(ctx, empty, put("third"), 2)) // merely lost a race
	for range keptReceipts {
		must(t, s.WriteData(ctx, put("later")))
	}
	if err := s.writeData(ctx, empty, put("third"), 2); err == nil {
		t.Error("a write whose receipt is gone claims to know its outcome")
	}

	// The term ends between a write's read and its transaction.
	before := want(3+keptReceipts, "later")
	term.End("it crashed")
	_, err = s.WriteTerm(ctx, &record.Change{IfTermRev: records.TermRev, Term: term}, 0)
	must(t, err)
	if err := s.writeData(ctx, before, put("too late"), 3); !errors.Is(err, ErrNotActive) {
		t.Errorf("got %v", err)
	}
	want(3+keptReceipts, "later")
}
