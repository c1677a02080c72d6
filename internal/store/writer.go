package store

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"baton/internal/record"
	"baton/lease"
)

const (
	// maxOps is how many conditions, and how many operations, etcd allows in a transaction by default.
	maxOps = 128
	// maxWriting is how many transactions a Writer has under way.
	maxWriting = 4
	// longestWrite bounds a shared transaction whose writes have no deadline.
	longestWrite = time.Minute
)

// ErrBusy means that a write that had to wait behind others ran out of time. It may have been sent, and may commit.
var ErrBusy = errors.New("earlier requests to etcd are still unanswered; it is down, or too slow for this many services")

// unchanged is the condition that a key was last written at a revision, or is absent if that is 0.
type unchanged struct {
	key      string
	revision int64
}

func comparisons(conditions []unchanged) []lease.Cmp {
	list := make([]lease.Cmp, len(conditions))
	for i, c := range conditions {
		list[i] = lease.ModRevisionIs(c.key, c.revision)
	}
	return list
}

// Writer sends the writes of many services to one etcd. Those that have to wait share a
// transaction, which has every condition of each. So none commits unless it would have alone.
// It is safe for concurrent use.
//
// etcd could nest a transaction for each, but it checks neither its quota nor, in many
// versions, the user's permissions for what is nested.
type Writer struct {
	reader *Reader

	mu      sync.Mutex
	queue   []*write
	writing int
}

type write struct {
	ctx        context.Context
	store      *Store
	conditions []unchanged
	ops        []lease.Op
	done       chan struct{}
	outcome    outcome
}

func (w *write) finish(o outcome) {
	w.outcome = o
	close(w.done)
}

// outcome is empty for a write that was settled in company, and has yet to read the records back.
type outcome struct {
	snapshot *record.Snapshot
	err      error
}

// NewWriter returns a Writer to the etcd that reader reads.
func NewWriter(reader *Reader) *Writer { return &Writer{reader: reader} }

// WriteThrough has the store's changes of the term and of members go through w. Call it before any other method.
func (s *Store) WriteThrough(w *Writer) { s.writer = w }

// commitIf is commit for a write that may share its transaction.
func (s *Store) commitIf(ctx context.Context, conditions []unchanged, ops []lease.Op) (*record.Snapshot, error) {
	w := s.writer
	if w == nil {
		return s.commit(ctx, comparisons(conditions), ops)
	}
	queued := w.enqueue(&write{ctx: ctx, store: s, conditions: conditions, ops: ops, done: make(chan struct{})})
	if queued == nil {
		defer func() { go w.work() }()
		return s.commit(ctx, comparisons(conditions), ops)
	}
	return w.await(ctx, queued)
}

// enqueue returns the write to wait for, or nil if the caller is to send its own, and then to call work.
// A write takes the place of a waiting one with the same conditions, since only one of them could commit.
// So the services' repeats add nothing to a slow etcd's backlog.
func (w *Writer) enqueue(each *write) *write {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.writing < maxWriting {
		w.writing++
		return nil
	}
	for _, earlier := range w.queue {
		if earlier.store == each.store && slices.Equal(earlier.conditions, each.conditions) {
			earlier.ctx, earlier.ops = each.ctx, each.ops
			return earlier
		}
	}
	w.queue = append(w.queue, each)
	return each
}

func (w *Writer) await(ctx context.Context, own *write) (*record.Snapshot, error) {
	select {
	case <-ctx.Done():
		return nil, ErrBusy
	case <-own.done:
		if o := own.outcome; o != (outcome{}) {
			return o.snapshot, o.err
		}
		// Apart from the write, since every member of etcd would have to carry out a read within it.
		return w.reader.Read(ctx, own.store)
	}
}

func (w *Writer) work() {
	for batch := w.next(); len(batch) > 0; batch = w.next() {
		w.send(batch)
	}
}

// next returns a worker's next batch. With an empty one, the worker has ended.
// A batch has one write of a service at most, so a revision stands for one state of its records.
func (w *Writer) next() (batch []*write) {
	w.mu.Lock()
	defer w.mu.Unlock()
	services, conditions, ops := map[string]bool{}, 0, 0
	w.queue = slices.DeleteFunc(w.queue, func(each *write) bool {
		if each.ctx.Err() != nil {
			return true
		}
		fits := conditions+len(each.conditions) <= maxOps && ops+len(each.ops) <= maxOps
		if !fits || services[each.store.root] {
			return false
		}
		services[each.store.root], conditions, ops = true, conditions+len(each.conditions), ops+len(each.ops)
		batch = append(batch, each)
		return true
	})
	if len(batch) == 0 {
		w.writing--
	}
	return batch
}

// send settles every write of the batch. One whose condition is false stops them all, so the others
// go again without it. No new write joins them, or a run of conflicts could hold them up for ever.
func (w *Writer) send(batch []*write) {
	ctx, cancel := whileAnyWaits(batch)
	defer cancel()
	for len(batch) > 1 {
		response, err := w.reader.client.Txn(ctx, together(batch))
		if errors.Is(err, lease.ErrUnreachable) {
			for _, each := range batch {
				each.finish(outcome{err: err})
			}
			return
		}
		if err != nil {
			// The refusal may be for one service alone, or for the size of the batch.
			for half := range slices.Chunk(batch, (len(batch)+1)/2) {
				w.send(slices.DeleteFunc(half, func(each *write) bool { return each.ctx.Err() != nil }))
			}
			return
		}
		revisions, before := map[string]int64{}, len(batch)
		for _, kv := range response.KVs() {
			revisions[kv.Key] = kv.ModRevision
		}
		batch = slices.DeleteFunc(batch, func(each *write) bool {
			settled := response.Succeeded || slices.ContainsFunc(each.conditions, func(c unchanged) bool { return revisions[c.key] != c.revision })
			if settled {
				each.finish(outcome{})
			}
			return settled || each.ctx.Err() != nil
		})
		if len(batch) == before {
			break // etcd has not shown which condition failed
		}
	}
	for _, each := range batch {
		if each.ctx.Err() == nil {
			snapshot, err := each.store.commit(each.ctx, comparisons(each.conditions), each.ops)
			each.finish(outcome{snapshot, err})
		}
	}
}

// together returns the one transaction of a batch. If it fails, it reads the revisions that its conditions name.
func together(batch []*write) (txn lease.Txn) {
	for _, each := range batch {
		txn.If, txn.Then = append(txn.If, comparisons(each.conditions)...), append(txn.Then, each.ops...)
		for _, c := range each.conditions {
			txn.Else = append(txn.Else, lease.Get(c.key).KeysOnly())
		}
	}
	return txn
}

// whileAnyWaits returns a context that ends with the last of the writes' own.
func whileAnyWaits(batch []*write) (context.Context, context.CancelFunc) {
	// Without a deadline, the client would apply its own, which is shorter than a write's.
	ctx, cancel := context.WithTimeout(context.Background(), longestWrite)
	var waiting atomic.Int64
	waiting.Store(int64(len(batch)))
	stops := make([]func() bool, len(batch))
	for i, each := range batch {
		stops[i] = context.AfterFunc(each.ctx, func() {
			if waiting.Add(-1) == 0 {
				cancel()
			}
		})
	}
	return ctx, func() {
		for _, stop := range stops {
			stop()
		}
		cancel()
	}
}
