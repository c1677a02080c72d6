package lease

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"baton/internal/sys/clock"
)

const (
	renewPause   = 20 * time.Millisecond  // least time between renewals, however many callers ask
	failurePause = 500 * time.Millisecond // after etcd has refused; a refused grant is a raft write
)

// ID names a lease. 0 is no lease.
type ID int64

// Session keeps one lease alive, and grants another when that is lost. It is a
// hint: the lease may be gone while ID still returns it, so only a transaction
// can show that a leased key exists.
type Session struct {
	client   *Client
	ttl      time.Duration
	onChange func(ID)
	id       atomic.Int64
	granted  atomic.Int64 // a time.Duration
	renewNow signal
	stop     context.CancelFunc
	done     chan struct{}
	err      atomic.Pointer[error] // never nil
}

// NewSession starts a session in the background. etcd counts ttl in whole
// seconds, rounded up here, and raises it to its own minimum, usually 2 s.
//
// onChange may be nil. It is called with each new lease, and with 0 when one is
// found to be lost; an outage alone changes nothing. Calls come one at a time,
// possibly before NewSession returns, and must not block or end the session.
func (c *Client) NewSession(ttl time.Duration, onChange func(ID)) *Session {
	c.trust.demand()
	ctx, stop := context.WithCancel(c.ctx)
	s := &Session{client: c, ttl: max(ttl, time.Second), onChange: onChange, renewNow: newSignal(), stop: stop, done: make(chan struct{})}
	s.err.Store(new(error))
	if !c.spawn(func() { s.run(ctx) }) {
		s.err.Store(new(ErrClosed))
		close(s.done)
	}
	return s
}

// ID returns the lease, or 0 while there is none. It does not block.
func (s *Session) ID() ID { return ID(s.id.Load()) }

// TTL returns what etcd granted for the latest lease, or 0 before the first. It is set before ID is.
func (s *Session) TTL() time.Duration { return time.Duration(s.granted.Load()) }

// Err returns why the latest grant or renewal failed, or nil if it did not.
func (s *Session) Err() error { return *s.err.Load() }

// RenewNow asks for a renewal now, for instance after ErrLeaseNotFound. It does not block.
func (s *Session) RenewNow() { s.renewNow.raise() }

// Abandon stops renewing, and leaves the lease and its keys to expire.
func (s *Session) Abandon() { s.end() }

// Close stops renewing and revokes the lease, which deletes its keys.
func (s *Session) Close(ctx context.Context) error {
	if id := s.end(); id != 0 {
		return s.client.revoke(ctx, id)
	}
	return nil
}

func (s *Session) end() ID {
	s.stop()
	<-s.done
	return ID(s.id.Swap(0))
}

func (s *Session) run(ctx context.Context) {
	defer close(s.done)
	for ctx.Err() == nil {
		start := clock.Now()
		err := s.step(ctx)
		if ctx.Err() != nil {
			return
		}
		s.err.Store(&err)
		if err != nil {
			// A call that timed out has waited already, and is followed at once.
			clock.Sleep(ctx, start+failurePause-clock.Now())
			continue
		}
		select {
		case <-time.After(clock.UntilStep(start, renewEvery(s.ttl))):
		case <-s.renewNow:
			clock.Sleep(ctx, start+renewPause-clock.Now())
		case <-ctx.Done():
		}
	}
}

// renewEvery is about a third of the lease: in whole seconds where it can be, to keep step with other work.
func renewEvery(ttl time.Duration) time.Duration {
	if ttl < 3*time.Second {
		return ttl / 3
	}
	return (ttl / 3).Round(time.Second)
}

// step renews the lease, or grants one if there is none.
func (s *Session) step(ctx context.Context) error {
	if id := s.ID(); id != 0 {
		if err := s.client.renew(ctx, id); !errors.Is(err, ErrLeaseNotFound) {
			return err
		}
		s.set(0)
	}
	id, granted, err := s.client.grant(ctx, s.ttl)
	if err == nil {
		s.granted.Store(int64(granted))
		s.set(id)
	}
	return err
}

func (s *Session) set(id ID) {
	s.id.Store(int64(id))
	if s.onChange != nil {
		s.onChange(id)
	}
}

func (c admin) GrantedTTL(ctx context.Context, ttl time.Duration) (time.Duration, error) {
	id, granted, err := c.grant(ctx, ttl)
	if err == nil {
		err = c.revoke(ctx, id)
	}
	return granted, err
}

func newID() ID { return ID(1 + rand.Int64N(math.MaxInt64)) }

func (c *Client) grant(ctx context.Context, ttl time.Duration) (ID, time.Duration, error) {
	// The id is chosen here so that all copies of the call grant the same lease.
	req := &pb.LeaseGrantRequest{ID: int64(newID()), TTL: int64(math.Ceil(ttl.Seconds()))}
	seconds, err := call(ctx, c, writeCall, func(ctx context.Context, l *link) (int64, error) {
		leases := pb.NewLeaseClient(l.conn)
		resp, err := leases.LeaseGrant(ctx, req)
		if !said(err, rpctypes.ErrGRPCLeaseExist) {
			return resp.GetTTL(), err
		}
		earlier, err := leases.LeaseTimeToLive(ctx, &pb.LeaseTimeToLiveRequest{ID: req.ID})
		return max(earlier.GetGrantedTTL(), req.TTL), err
	})
	if err != nil {
		return 0, 0, err
	}
	return ID(req.ID), time.Duration(seconds) * time.Second, nil
}

// revoke ends a lease and deletes its keys. A lease that is gone already is no error.
func (c *Client) revoke(ctx context.Context, id ID) error {
	_, err := call(ctx, c, writeCall, func(ctx context.Context, l *link) (*pb.LeaseRevokeResponse, error) {
		return pb.NewLeaseClient(l.conn).LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: int64(id)})
	})
	if errors.Is(err, ErrLeaseNotFound) {
		return nil
	}
	return err
}

// renew uses a stream per renewal, so that none can stick to a silent member or an expired token.
func (c *Client) renew(ctx context.Context, id ID) error {
	_, err := call(ctx, c, localCall, func(ctx context.Context, l *link) (*pb.LeaseKeepAliveResponse, error) {
		stream, err := pb.NewLeaseClient(l.conn).LeaseKeepAlive(ctx)
		if err != nil {
			return nil, err
		}
		// Recv reports why sending failed.
		_ = stream.Send(&pb.LeaseKeepAliveRequest{ID: int64(id)})
		resp, err := stream.Recv()
		if err != nil {
			return nil, err
		}
		_ = stream.CloseSend() // only now: a proxy drops the answers to a stream that is closed
		_, _ = stream.Recv()   // wait for the end: etcd counts a cancelled stream as a failed request
		if resp.GetTTL() <= 0 {
			return nil, ErrLeaseNotFound
		}
		return resp, nil
	})
	return err
}
