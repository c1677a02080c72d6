package follow

import (
	"context"
	"time"

	"baton/internal/record"
	"baton/internal/store"
)

const (
	// pollEvery mends what a silent watch has missed, and notices an outage.
	pollEvery = time.Second
	// requestTimeout outlasts an etcd election.
	requestTimeout = 4 * time.Second
)

// Each calls see with the records, now and after each change, until it reports
// that it is done or fails, or ctx ends. A failed read reaches see as an error.
// Every read begins after the call before it, so see finds its own writes.
func Each(ctx context.Context, records *store.Store, see func(*record.Snapshot, error) (done bool, err error)) error {
	return newReads(records).each(ctx, func(_ time.Time, s *record.Snapshot, err error) (bool, error) { return see(s, err) })
}

// reads is the loop under Each and Follower.
type reads struct {
	store *store.Store
	wake  chan struct{}
}

func newReads(records *store.Store) reads { return reads{records, make(chan struct{}, 1)} }

// refresh has the next read begin at once.
func (r reads) refresh() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// each is Each, and also tells see when the read began.
func (r reads) each(ctx context.Context, see func(time.Time, *record.Snapshot, error) (bool, error)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.store.Watch(ctx, func(int64, *record.Term) { r.refresh() })
	for {
		asked := time.Now()
		reading, cancel := context.WithTimeout(ctx, requestTimeout)
		s, err := r.store.Read(reading)
		cancel()
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if done, err := see(asked, s, err); done || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-r.wake:
		case <-time.After(pollEvery):
		}
	}
}
