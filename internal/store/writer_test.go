package store

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"baton/internal/record"
	"baton/lease"
)

// writeTogether queues each call's write, in order, before any is sent.
func writeTogether(w *Writer, calls ...func() (*record.Snapshot, error)) []outcome {
	queued := func() int {
		w.mu.Lock()
		defer w.mu.Unlock()
		return len(w.queue)
	}
	w.mu.Lock()
	w.writing = maxWriting
	w.mu.Unlock()
	outcomes, done := make([]outcome, len(calls)), make(chan struct{})
	for i, call := range calls {
		go func() {
			outcomes[i].snapshot, outcomes[i].err = call()
			done <- struct{}{}
		}()
		for deadline := time.Now().Add(time.Minute); queued() <= i && time.Now().Before(deadline); {
			time.Sleep(100 * time.Microsecond)
		}
	}
	w.work()
	for range calls {
		<-done
	}
	return outcomes
}

func firstTerm(node string, memory int64) *record.Term {
	return &record.Term{
		Format: 1, Number: 1, Holder: record.Peer{Node: node}, State: record.Held, Needs: record.Resources{Memory: memory},
		Timings: record.Timings{FailoverTimeout: time.Second, LeaseTTL: time.Second},
	}
}

func (s *Store) through(w *Writer) *Store {
	s.WriteThrough(w)
	return s
}

func TestARepeatTakesThePlaceOfAWriteThatStillWaits(t *testing.T) {
	w, s := &Writer{writing: maxWriting}, New(nil, "/baton", "db")
	on := func(revision int64, ops int) *write {
		return w.enqueue(&write{store: s, conditions: []unchanged{{"term", revision}}, ops: make([]lease.Op, ops)})
	}
	first, repeat, other := on(1, 1), on(1, 2), on(2, 3)
	if first != repeat || first == other || len(w.queue) != 2 || len(first.ops) != 2 {
		t.Errorf("the queue is %+v", w.queue)
	}
}

func storesWithWriter(ctx context.Context, t *testing.T, count int) (*Writer, []*Store) {
	client := storeOnEtcd(ctx, t).client
	w, stores := NewWriter(NewReader(client, time.Minute)), make([]*Store, count)
	for i := range stores {
		stores[i] = New(client, "/baton", fmt.Sprintf("s%03d", i)).through(w)
	}
	return w, stores
}

func TestWritesThatShareATransactionKeepTheirOwnConditions(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	w, stores := storesWithWriter(ctx, t, maxOps+10)
	// Each kind of condition is false for one service. The last write is a rival of the first.
	stale := map[int]record.Change{3: {IfTermRev: 99}, 5: {IfLockRev: 99}, 7: {OnControl: true, IfControlRev: 99}}
	var calls []func() (*record.Snapshot, error)
	for i, s := range stores {
		change := stale[i]
		change.Term = firstTerm("a", 0)
		calls = append(calls, func() (*record.Snapshot, error) { return s.WriteTerm(ctx, &change, 0) })
	}
	calls = append(calls, func() (*record.Snapshot, error) {
		return New(w.reader.client, "/baton", "s000").through(w).WriteTerm(ctx, &record.Change{Term: firstTerm("b", 0)}, 0)
	})
	revisions := map[int64]bool{}
	for i, got := range writeTogether(w, calls...) {
		must(t, got.err)
		_, fails := stale[i]
		if term := got.snapshot.Term; fails != (term == nil) || !fails && term.Holder.Node != "a" {
			t.Errorf("write %d read back %+v", i, term)
		} else if !fails {
			revisions[got.snapshot.TermRev] = true
		}
	}
	if len(revisions) != 2 {
		t.Errorf("the writes took %d transactions, want 2", len(revisions))
	}
}

func TestAWriteThatEtcdRefusesSpoilsNoOther(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	w, stores := storesWithWriter(ctx, t, 16)
	const unknownLease = 1
	calls := []func() (*record.Snapshot, error){func() (*record.Snapshot, error) {
		return stores[0].WriteTerm(ctx, &record.Change{Term: firstTerm("a", 0), Lock: record.TakeLock}, unknownLease)
	}}
	for _, s := range stores[1:] {
		calls = append(calls, func() (*record.Snapshot, error) { return s.WriteTerm(ctx, &record.Change{Term: firstTerm("a", 0)}, 0) })
	}
	got := writeTogether(w, calls...)
	if !errors.Is(got[0].err, lease.ErrLeaseNotFound) {
		t.Errorf("the bad write ended in %v", got[0].err)
	}
	revisions := map[int64]bool{}
	for _, other := range got[1:] {
		if must(t, other.err); other.snapshot.Term == nil {
			t.Fatalf("read back %+v", other.snapshot)
		}
		revisions[other.snapshot.TermRev] = true
	}
	if len(revisions) != 4 {
		t.Errorf("the others took %d transactions, want one for each halving", len(revisions))
	}
}

func TestOfTwoTermsTakenInOneTransactionOnlyOneHasTheRoom(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	_, stores := storesWithWriter(ctx, t, 2)
	change := &record.Change{Term: firstTerm("a", 3), Lock: record.TakeLock}
	_, err := stores[0].client.Txn(ctx, lease.Txn{Then: append(stores[0].assignmentWrites(change), stores[1].assignmentWrites(change)...)})
	must(t, err)
	for i, s := range stores {
		fits, err := s.HasRoom(ctx, "a", record.Resources{Memory: 3}, record.Resources{Memory: 4})
		if must(t, err); fits != (i == 0) {
			t.Errorf("%s has room: %v", s.service, fits)
		}
	}
}
