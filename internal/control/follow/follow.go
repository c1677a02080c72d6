// Package follow keeps track of a service's active node from outside the group.
// It is what package client and the commands have in common.
package follow

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"sync/atomic"
	"time"

	"baton/internal/record"
	"baton/internal/store"
	"baton/lease"
)

// ErrWentBack means that etcd shows an older term than it has shown before.
var ErrWentBack = errors.New("etcd has lost the latest term")

// Passing reports whether a failure may end with nothing changed on this side.
func Passing(err error) bool {
	return errors.Is(err, lease.ErrUnreachable) || errors.Is(err, lease.ErrNoLeader) || errors.Is(err, ErrWentBack)
}

// View is the outcome of one read. It never changes.
type View struct {
	Node string // "" while nobody serves
	Term uint64 // Node's, or else the last that was seen to serve
	// Err is why the read told nothing. The other fields are then from the last good one.
	Err     error
	Records *record.Snapshot // nil until a read has succeeded

	asked    time.Time     // when the read began; zero before the first
	outdated chan struct{} // closed when there is a later view
}

// after returns the view that follows v, given what a read returned.
func (v *View) after(s *record.Snapshot, err error) *View {
	next := &View{Node: v.Node, Term: v.Term, Records: v.Records, Err: err, outdated: make(chan struct{})}
	switch {
	case err != nil:
	case v.Records != nil && wentBack(v.Records.Term, s.Term):
		next.Err = fmt.Errorf("%w, number %d. After a wipe or a restore, running nodes write it again; if the service was begun anew, restart this client",
			ErrWentBack, v.Records.Term.Number)
	default:
		if next.Records, next.Node = s, s.Active(); next.Node != "" {
			next.Term = s.Term.Number
		}
	}
	return next
}

// wentBack lets another holder reuse the number, because its count of writes may never catch up.
func wentBack(last, now *record.Term) bool {
	return now.Before(last) && (now == nil || now.Number < last.Number || now.Holder == last.Holder)
}

// Follower reads the records on each notice of a change. It has one reader, so
// all its users see the terms in one order. It is safe for concurrent use.
type Follower struct {
	reads
	latest  atomic.Pointer[View]
	cancel  context.CancelFunc
	stopped chan struct{}
}

// Start follows a service until Stop.
func Start(records *store.Store) *Follower {
	ctx, cancel := context.WithCancel(context.Background())
	f := &Follower{reads: newReads(records), cancel: cancel, stopped: make(chan struct{})}
	f.latest.Store(&View{outdated: make(chan struct{})})
	go f.run(ctx)
	return f
}

// Stop ends the follower and every loop over its views.
func (f *Follower) Stop() {
	f.cancel()
	<-f.stopped
}

func (f *Follower) run(ctx context.Context) {
	defer close(f.stopped)
	_ = f.each(ctx, func(asked time.Time, s *record.Snapshot, err error) (bool, error) { // only Stop ends it
		last := f.latest.Load()
		next := last.after(s, err)
		next.asked = asked
		f.latest.Store(next)
		close(last.outdated)
		return false, nil
	})
}

// Views yields the latest view and then later ones, until ctx ends or the
// follower stops. A slow loop skips to the latest, and holds up nobody else.
func (f *Follower) Views(ctx context.Context) iter.Seq[*View] {
	return func(yield func(*View) bool) {
		for f.Ended(ctx) == nil {
			v := f.latest.Load()
			if !v.asked.IsZero() && !yield(v) {
				return
			}
			select {
			case <-v.outdated:
			case <-ctx.Done():
			case <-f.stopped:
			}
		}
	}
}

// Changes is Views less those with the same node, term and staleness as the one before.
func (f *Follower) Changes(ctx context.Context) iter.Seq[*View] {
	return func(yield func(*View) bool) {
		var last *View
		for v := range f.Views(ctx) {
			if last != nil && v.Node == last.Node && v.Term == last.Term && (v.Err == nil) == (last.Err == nil) {
				continue
			}
			if last = v; !yield(v) {
				return
			}
		}
	}
}

// Ended returns why a loop over the views has ended by itself.
func (f *Follower) Ended(ctx context.Context) error {
	select {
	case <-f.stopped:
		return lease.ErrClosed
	default:
		return ctx.Err()
	}
}
