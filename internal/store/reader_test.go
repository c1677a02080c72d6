package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"baton/internal/record"
	"baton/lease"
)

// readTogether queues a read of each store before any is sent, so that they share transactions.
func readTogether(r *Reader, stores []*Store) (reads []*read) {
	r.workers = maxBatches
	for _, s := range stores {
		reads = append(reads, r.enqueue(s))
	}
	var workers sync.WaitGroup
	for range maxBatches {
		workers.Go(r.work)
	}
	workers.Wait()
	return reads
}

func TestServicesThatShareAReadKeepTheirOwnRecordsAndFaults(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	client := storeOnEtcd(ctx, t).client
	const damaged, refused = 3, batchSize + 3
	var stores []*Store
	for i := range 2*batchSize + 5 {
		s := New(client, "/baton", fmt.Sprint("s", i))
		_, err := s.WriteTerm(ctx, &record.Change{Term: &record.Term{
			Format: 1, Number: uint64(i + 1), Holder: record.Peer{Node: "a"}, State: record.Held,
			Timings: record.Timings{FailoverTimeout: time.Second, LeaseTTL: time.Second},
		}}, 0)
		must(t, err)
		stores = append(stores, s)
	}
	_, err := client.Txn(ctx, lease.Txn{Then: []lease.Op{lease.Put(stores[damaged].root+termKey, []byte("?"))}})
	must(t, err)
	stores[refused] = New(client, "/baton", strings.Repeat("x", 1<<20))

	faults := map[int]error{damaged: ErrUnreadable, refused: lease.ErrTooLarge}
	for i, got := range readTogether(NewReader(client, time.Minute), stores) {
		if apart := stores[i].refused.Load(); apart != (i == refused) {
			t.Errorf("service %d: to be read apart from now on: %v", i, apart)
		}
		if !errors.Is(got.err, faults[i]) || got.err == nil && got.snapshot.Term.Number != uint64(i+1) {
			t.Errorf("service %d: got %+v, %.200v; want its own term, or %v", i, got.snapshot, got.err, faults[i])
		}
	}
}

func TestOutageIsToldToAllWhoWait(t *testing.T) {
	client, err := lease.New(lease.Config{Endpoints: []string{"127.0.78.2:1"}})
	must(t, err)
	defer client.Close()
	r := NewReader(client, 50*time.Millisecond)
	r.workers = maxBatches
	var reads []*read
	for i := range 3 * batchSize {
		reads = append(reads, r.enqueue(New(client, "/baton", fmt.Sprint("s", i))))
	}
	r.send(r.next())
	for i, got := range reads {
		if !errors.Is(got.err, lease.ErrUnreachable) {
			t.Fatalf("service %d: got %v after the first failure", i, got.err)
		}
	}
}

func TestRepeatedRevisionDoesNotPassForTheSameRecord(t *testing.T) {
	s := New(nil, "/baton", "db")
	for revision, holder := range []string{"a", "a", "b"} {
		lock := lease.KV{Key: s.root + leaderKey, Value: []byte(holder), ModRevision: 5}
		got, err := s.decode(lease.Response{Revision: int64(revision), Results: []lease.Result{{KVs: []lease.KV{lock}}}})
		if must(t, err); got.Lock.Node != holder || got.Revision != int64(revision) {
			t.Errorf("got %+v, want %s's lock at revision %d", got, holder, revision)
		}
	}
}
