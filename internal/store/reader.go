package store

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"baton/internal/record"
	"baton/lease"
)

const (
	// batchSize keeps a transaction within the 128 operations that etcd allows by default.
	batchSize = 16
	// maxBatches is how many transactions a Reader has under way.
	maxBatches = 4
)

// Reader reads the records of many services on one etcd. Reads that have to wait
// share a transaction, so the busier etcd is, the less each of them costs it.
// It is safe for concurrent use.
type Reader struct {
	client      *lease.Client
	timeout     time.Duration
	size, width int // of a batch, and how many are under way
	// apart reads the services that etcd has refused, one by one, so that they spoil no batch. It has none itself.
	apart *Reader

	mu      sync.Mutex
	queue   []*read
	waiting map[*Store]*read // those in the queue
	workers int
}

// read serves all who asked for one store's records before it was sent, so it is linearizable for each.
type read struct {
	store    *Store
	done     chan struct{}
	snapshot *record.Snapshot
	err      error
}

func (r *read) finish(snapshot *record.Snapshot, err error) {
	r.snapshot, r.err = snapshot, err
	close(r.done)
}

// NewReader returns a Reader whose transactions each end after timeout.
func NewReader(client *lease.Client, timeout time.Duration) *Reader {
	apart := &Reader{client: client, timeout: timeout, size: 1, width: 1, waiting: map[*Store]*read{}}
	return &Reader{client: client, timeout: timeout, size: batchSize, width: maxBatches, apart: apart, waiting: map[*Store]*read{}}
}

// Read is s.Read. The store must be on the Reader's client.
func (r *Reader) Read(ctx context.Context, s *Store) (*record.Snapshot, error) {
	shared := r.enqueue(s)
	select {
	case <-shared.done:
		return shared.snapshot, shared.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (r *Reader) enqueue(s *Store) *read {
	if r.apart != nil && s.refused.Load() {
		return r.apart.enqueue(s)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.waiting[s] == nil {
		r.waiting[s] = &read{store: s, done: make(chan struct{})}
		r.queue = append(r.queue, r.waiting[s])
	}
	if r.workers < r.width {
		r.workers++
		go r.work()
	}
	return r.waiting[s]
}

func (r *Reader) work() {
	for batch := r.next(); len(batch) > 0; batch = r.next() {
		r.send(batch)
	}
}

// next returns a worker's next batch. With an empty one, the worker has ended.
func (r *Reader) next() []*read {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.queue) == 0 {
		r.workers--
	}
	return r.take(r.size)
}

func (r *Reader) take(most int) []*read {
	batch := slices.Clone(r.queue[:min(most, len(r.queue))])
	r.queue = slices.Delete(r.queue, 0, len(batch))
	for _, each := range batch {
		delete(r.waiting, each.store)
	}
	return batch
}

func (r *Reader) send(batch []*read) {
	var ops []lease.Op
	for _, each := range batch {
		ops = append(ops, each.store.reads()...)
	}
	ctx, cancel := context.WithTimeout(context.Background(), r.timeout)
	response, err := r.client.Txn(ctx, lease.Txn{Then: ops})
	cancel()
	switch {
	case err == nil:
		for i, results := range slices.Collect(slices.Chunk(response.Results, len(ops)/len(batch))) {
			batch[i].store.refused.Store(false)
			own := response
			own.Results = results
			batch[i].finish(batch[i].store.decode(own))
		}
		return
	case errors.Is(err, lease.ErrUnreachable):
		// Those that wait would learn the same, but only a batch at a time.
		r.mu.Lock()
		batch = append(batch, r.take(len(r.queue))...)
		r.mu.Unlock()
	case !errors.Is(err, lease.ErrPermission) && !errors.Is(err, lease.ErrTooLarge) && !errors.Is(err, lease.ErrRejected):
	case len(batch) == 1:
		batch[0].store.refused.Store(true)
	default:
		// The refusal may be for one service alone, or for the size of the batch.
		for half := range slices.Chunk(batch, (len(batch)+1)/2) {
			r.send(half)
		}
		return
	}
	for _, each := range batch {
		each.finish(nil, err)
	}
}
