// Package bounded puts a time limit on calls that cannot be cancelled, such as
// those to a disk or to netlink. The caller goes on; the call stays where it is stuck.
package bounded

import (
	"context"
	"errors"
	"sync"
	"time"
)

// ErrNoAnswer means that the call, or one ahead of it, is over its limit.
var ErrNoAnswer = errors.New("it does not answer")

// Lane runs calls one at a time. So they keep their order, and a hang costs one thread in all.
// The zero value is ready.
type Lane struct {
	mu      sync.Mutex
	running *call
}

type call struct {
	began time.Time
	done  chan struct{}
	err   error
}

// Do runs f in its turn. It gives up when ctx ends, or when f or a call ahead of
// it has run for limit; then f may still be running, or may never start.
// What f writes may be read only after a nil error.
func (l *Lane) Do(ctx context.Context, limit time.Duration, f func() error) error {
	for {
		c, ours := l.startOrFind(f)
		if err := c.wait(ctx, limit); err != nil {
			return err
		}
		if ours {
			return c.err
		}
	}
}

// Call is Do in a lane of its own.
func Call(limit time.Duration, f func() error) error {
	return new(Lane).Do(context.Background(), limit, f)
}

func (l *Lane) startOrFind(f func() error) (c *call, started bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running != nil {
		return l.running, false
	}
	c = &call{began: time.Now(), done: make(chan struct{})}
	l.running = c
	go func() {
		c.err = f()
		l.mu.Lock()
		l.running = nil
		l.mu.Unlock()
		close(c.done)
	}()
	return c, true
}

func (c *call) wait(ctx context.Context, limit time.Duration) error {
	left := limit - time.Since(c.began)
	if left <= 0 {
		return ErrNoAnswer
	}
	// In two steps, so that a call gets to run after a time in which the whole process was frozen.
	for range 2 {
		select {
		case <-c.done:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(left / 2):
		}
	}
	return ErrNoAnswer
}
