package lease

import (
	"context"
	"errors"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"baton/internal/sys/clock"
)

const (
	reopenPause = 200 * time.Millisecond
	// rewatchPause spaces tries of a watch that etcd refused or cancelled.
	rewatchPause = time.Second
)

var (
	errTokenChanged = errors.New("the stream's token has expired")
	errUntrusted    = errors.New("the link is no longer in use")
	errCompacted    = errors.New("a watch fell behind a compaction")
)

// serveWatches keeps the wanted watches on this endpoint until ctx ends.
func (e *endpoint) serveWatches(ctx context.Context, changed signal) {
	for {
		l, err := e.await(ctx, func(error) bool { return false })
		if err != nil {
			return
		}
		if err = e.client.trust.admit(ctx, l); err == nil {
			err = l.streamWatches(ctx, changed)
		}
		// Whatever ended the stream, the remedy is a new one. Calls report the trouble.
		if !errors.Is(err, errTokenChanged) && !clock.Sleep(ctx, reopenPause) {
			return
		}
	}
}

// watchStream is the state of one gRPC stream.
type watchStream struct {
	link   *link
	stream pb.Watch_WatchClient
	lost   signal // etcd refused or cancelled a watch

	mu      sync.Mutex
	asked   map[int64]*watcher
	pending []int64 // in order, because a refusal does not name its watch
	resting map[int64]time.Time
	named   map[int64]int64 // the watches by the server's ids for them, since a proxy chooses its own
}

// streamWatches runs one stream until it fails.
func (l *link) streamWatches(ctx context.Context, changed signal) error {
	var receiver sync.WaitGroup
	defer receiver.Wait()
	ctx, cancel := context.WithCancelCause(requireLeader(ctx))
	defer cancel(nil)

	// One cheap call first spares a leaderless member, or an old token, a thousand requests.
	if err := l.do(ctx, l.touch); err != nil {
		return err
	}
	token := l.login.current()
	stream, err := pb.NewWatchClient(l.conn).Watch(withToken(ctx, token))
	if err != nil {
		return err
	}
	s := &watchStream{link: l, stream: stream, named: map[int64]int64{}, lost: newSignal(), asked: map[int64]*watcher{}, resting: map[int64]time.Time{}}
	receiver.Go(func() { cancel(s.receive()) })

	for {
		requests, resting := s.reconcile(l.client.watches.snapshot())
		for _, req := range requests {
			if err := stream.Send(req); err != nil {
				return err
			}
		}
		var retry <-chan time.Time
		if resting {
			retry = time.After(rewatchPause)
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-changed:
		case <-retry:
		case <-s.lost:
			// etcd checks the stream's token for each new watch, and 3.4 calls an expired one a lack of permission.
			if err := l.do(ctx, l.touch); err != nil {
				return err
			}
			if l.login.current() != token {
				return errTokenChanged
			}
		}
	}
}

// reconcile returns the requests that make the stream carry the wanted watches,
// and whether any has to wait.
func (s *watchStream) reconcile(wanted map[int64]*watcher) (requests []*pb.WatchRequest, resting bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, since := range s.resting {
		if time.Since(since) >= rewatchPause {
			delete(s.resting, id)
		}
	}
	for name, id := range s.named {
		if wanted[id] == nil {
			delete(s.asked, id)
			delete(s.named, name)
			requests = append(requests, &pb.WatchRequest{RequestUnion: &pb.WatchRequest_CancelRequest{CancelRequest: &pb.WatchCancelRequest{WatchId: name}}})
		}
	}
	for id, w := range wanted {
		if _, rests := s.resting[id]; rests || s.asked[id] != nil {
			continue
		}
		s.asked[id] = w
		s.pending = append(s.pending, id)
		create := &pb.WatchCreateRequest{WatchId: id, Key: []byte(w.prefix), RangeEnd: []byte(prefixEnd(w.prefix))}
		requests = append(requests, &pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: create}})
	}
	return requests, len(s.resting) > 0
}

func (s *watchStream) receive() error {
	for {
		resp, err := s.stream.Recv()
		if err != nil {
			return err
		}
		if !s.link.trusted.Load() {
			return errUntrusted
		}
		if resp.CompactRevision != 0 {
			// etcd keeps the id of a compacted watch taken, so only a new stream can have it again.
			return errCompacted
		}
		switch w := s.account(resp); {
		case w == nil:
		case resp.Created:
			w.established(resp.GetHeader().GetRevision())
		default:
			w.changed(resp.Events)
		}
	}
}

// account updates the stream's state, and returns the watcher that resp has news for, if any.
func (s *watchStream) account(resp *pb.WatchResponse) *watcher {
	s.mu.Lock()
	defer s.mu.Unlock()
	id := s.named[resp.WatchId]
	if resp.Created && len(s.pending) > 0 {
		id, s.pending = s.pending[0], s.pending[1:]
		if !resp.Canceled {
			s.named[resp.WatchId] = id
		}
		if w := s.asked[id]; w != nil && w.ctx.Err() != nil {
			s.lost.raise() // only now can it be cancelled
		}
	} else if resp.Canceled {
		delete(s.named, resp.WatchId)
	}
	w := s.asked[id]
	if w == nil || !resp.Canceled {
		return w
	}
	delete(s.asked, id)
	s.resting[id] = time.Now()
	s.lost.raise()
	return nil
}
