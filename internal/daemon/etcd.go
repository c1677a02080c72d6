package daemon

import (
	"cmp"
	"context"
	"errors"
	"time"

	"baton/internal/clock"
	"baton/internal/core"
	"baton/internal/lease"
	"baton/internal/record"
	"baton/internal/store"
)

// callTimeout ends a request to etcd. The core does not wait that long to send another.
const callTimeout = 3 * time.Second

func (s *Service) callEtcd(request core.Request, call func(context.Context) (*record.Snapshot, error)) {
	s.workers.Go(func() {
		lane := s.process.lane(laneKey{s.shared.etcd, request.Kind != core.ReadRequest})
		if err := lane.enter(s.ctx); err != nil {
			s.post(core.Reply{Request: request, Err: err})
			return
		}
		ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
		defer cancel()
		snapshot, err := call(ctx)
		lane.leave()
		s.post(core.Reply{Request: request, Snapshot: snapshot, Err: err})
	})
}

func (s *Service) writeTerm(o core.WriteTerm) {
	if o.Change.Lock != record.TakeLock {
		s.callEtcd(o.Request, func(ctx context.Context) (*record.Snapshot, error) { return s.store.WriteTerm(ctx, o.Change, 0) })
		return
	}
	s.callLeased(o.Request, o.Change.Term.Timings.LeaseTTL, func(ctx context.Context, id lease.ID) (*record.Snapshot, error) {
		return s.store.WriteTerm(ctx, o.Change, id)
	})
}

func (s *Service) writeMember(o core.WriteMember) {
	s.callLeased(o.Request, s.cfg.LeaseTTL, func(ctx context.Context, id lease.ID) (*record.Snapshot, error) {
		return s.store.WriteMember(ctx, o.Change, id)
	})
}

// callLeased is callEtcd for a write that needs a lease.
func (s *Service) callLeased(request core.Request, ttl time.Duration, call func(context.Context, lease.ID) (*record.Snapshot, error)) {
	session := s.process.session(s.shared.etcd, ttl)
	s.callEtcd(request, func(ctx context.Context) (*record.Snapshot, error) {
		// The first grant gets a moment, so that a normal start reports no failure.
		for session.ID() == 0 && session.Err() == nil && clock.Sleep(ctx, 2*time.Millisecond) {
		}
		snapshot, err := call(ctx, session.ID())
		switch {
		case errors.Is(err, lease.ErrLeaseNotFound):
			session.Check()
		case errors.Is(err, store.ErrNoLease):
			err = cmp.Or(session.Err(), err)
		}
		return snapshot, err
	})
}
