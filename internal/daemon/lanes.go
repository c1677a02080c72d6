package daemon

import (
	"context"
	"errors"
	"time"

	"baton/internal/lease"
)

const (
	// laneWidth is how many reads, and how many writes, a process has under way at one etcd.
	laneWidth = 12
	// laneWait is how long a request waits for its turn. The core sends another by then.
	laneWait = time.Second
)

var errBusy = errors.New("earlier requests to etcd are still unanswered; it is down, or too slow for this many services")

// lane bounds the requests under way. Without it a slow etcd gets every service's
// repeats on top of its backlog, and never catches up. Waiting is as safe as a
// slow network: deadlines count from the core's order, and every write is conditional.
type lane chan struct{}

// laneKey keeps reads apart from writes, so that polling never holds up a takeover.
type laneKey struct {
	client *lease.Client
	writes bool
}

// lane returns nil for a lone service, which has nobody to wait for.
func (p *Process) lane(key laneKey) lane {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.services) <= 1 {
		return nil
	}
	if p.lanes[key] == nil {
		p.lanes[key] = make(lane, laneWidth)
	}
	return p.lanes[key]
}

func (l lane) enter(ctx context.Context) error {
	if l == nil {
		return nil
	}
	select {
	case l <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(laneWait):
		return errBusy
	}
}

func (l lane) leave() {
	if l != nil {
		<-l
	}
}
