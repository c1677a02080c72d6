package daemon

import (
	"cmp"
	"context"
	"errors"
	"time"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/store"
	"baton/internal/sys/clock"
	"baton/lease"
)

// callTimeout ends a request to etcd. The core does not wait that long to send another.
const callTimeout = 3 * time.Second

// slowCallTimeout applies instead while etcd answers other calls: it is then slow, and not out of reach.
const slowCallTimeout = 3 * callTimeout

type etcdCall func(context.Context) (*record.Snapshot, error)

// queuedWrite is a write that has not been sent yet.
type queuedWrite struct {
	request core.Request
	call    etcdCall
}

func (s *Service) read(request core.Request) {
	s.workers.Go(func() {
		if s.process.alone {
			s.post(s.callEtcd(request, s.store.Read))
			return
		}
		snapshot, err := s.shared.traffic.reader.Read(s.ctx, s.store)
		s.post(core.Reply{Request: request, Snapshot: snapshot, Err: err})
	})
}

// write sends a write in its turn. A later one of its kind takes the place of
// one that is still waiting, which to the core is as if that had been lost.
func (s *Service) write(request core.Request, call etcdCall) {
	if s.process.alone {
		s.workers.Go(func() { s.post(s.callEtcd(request, call)) })
		return
	}
	slot := &s.queued[request.Kind]
	if slot.Swap(&queuedWrite{request, call}) != nil {
		return
	}
	s.workers.Go(func() {
		err := s.shared.traffic.enter(s.ctx)
		latest := slot.Swap(nil)
		reply := core.Reply{Request: latest.request, Err: err}
		if err == nil {
			reply = s.callEtcd(latest.request, latest.call)
			s.shared.traffic.leave()
		}
		s.post(reply)
	})
}

func (s *Service) callEtcd(request core.Request, call etcdCall) core.Reply {
	ctx, cancel := context.WithTimeout(s.ctx, slowCallTimeout)
	defer cancel()
	silence := time.AfterFunc(callTimeout, func() {
		if !store.Admin(s.shared.etcd).AnsweredWithin(callTimeout) {
			cancel()
		}
	})
	defer silence.Stop()
	snapshot, err := call(ctx)
	return core.Reply{Request: request, Snapshot: snapshot, Err: err}
}

func (s *Service) writeTerm(o core.WriteTerm) {
	if o.Change.Lock != record.TakeLock {
		s.write(o.Request, func(ctx context.Context) (*record.Snapshot, error) { return s.store.WriteTerm(ctx, o.Change, 0) })
		return
	}
	s.writeLeased(o.Request, s.lockSession(o.Change.Term.Timings.LeaseTTL), func(ctx context.Context, id lease.ID) (*record.Snapshot, error) {
		return s.store.WriteTerm(ctx, o.Change, id)
	})
}

func (s *Service) writeMember(o core.WriteMember) {
	s.writeLeased(o.Request, s.process.session(s.shared.etcd, s.cfg.LeaseTTL), func(ctx context.Context, id lease.ID) (*record.Snapshot, error) {
		return s.store.WriteMember(ctx, o.Change, id)
	})
}

// writeLeased is write for one that needs a lease.
func (s *Service) writeLeased(request core.Request, session *lease.Session, call func(context.Context, lease.ID) (*record.Snapshot, error)) {
	s.write(request, func(ctx context.Context) (*record.Snapshot, error) {
		// The first grant gets a moment, so that a normal start reports no failure.
		for session.ID() == 0 && session.Err() == nil && clock.Sleep(ctx, 2*time.Millisecond) {
		}
		snapshot, err := call(ctx, session.ID())
		s.do(s.followEtcd) // ahead of the reply, so that no term begins in ignorance of what was granted
		switch {
		case errors.Is(err, lease.ErrLeaseNotFound):
			session.RenewNow()
		case errors.Is(err, store.ErrNoLease):
			err = cmp.Or(session.Err(), err)
		}
		return snapshot, err
	})
}
