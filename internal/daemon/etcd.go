package daemon

import (
	"cmp"
	"context"
	"errors"
	"time"

	"baton/internal/core"
	"baton/internal/lease"
	"baton/internal/record"
	"baton/internal/store"
)

// callTimeout ends a request to etcd. The core does not wait that long to send another.
const callTimeout = 3 * time.Second

func (s *service) callEtcd(request core.Request, call func(context.Context) (*record.Snapshot, error)) {
	s.workers.Go(func() {
		ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
		defer cancel()
		snapshot, err := call(ctx)
		switch session := s.shared.session; {
		case errors.Is(err, lease.ErrLeaseNotFound):
			session.Check()
		case errors.Is(err, store.ErrNoLease):
			err = cmp.Or(session.Err(), err)
		}
		s.post(core.Reply{Request: request, Snapshot: snapshot, Err: err})
	})
}

func (s *service) writeTerm(o core.WriteTerm) {
	s.callEtcd(o.Request, func(ctx context.Context) (*record.Snapshot, error) {
		return s.store.WriteTerm(ctx, o.Change, s.shared.session.ID())
	})
}

func (s *service) writeMember(o core.WriteMember) {
	s.callEtcd(o.Request, func(ctx context.Context) (*record.Snapshot, error) {
		return s.store.WriteMember(ctx, o.Change, s.awaitLease(ctx))
	})
}

// awaitLease gives the first grant a moment, so that a normal start reports no failure.
func (s *service) awaitLease(ctx context.Context) lease.ID {
	session := s.shared.session
	for session.ID() == 0 && session.Err() == nil && sleep(ctx, 2*time.Millisecond) {
	}
	return session.ID()
}
