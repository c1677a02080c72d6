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

// Pending is a call on a goroutine, and so a thread, that may be stuck in the kernel.
type Pending[T any] struct {
	began time.Time
	done  chan struct{}
	value T // valid once done is closed
}

// Start begins f. Any number of callers may then wait for it, any number of times.
func Start[T any](f func() T) *Pending[T] {
	p := &Pending[T]{began: time.Now(), done: make(chan struct{})}
	go func() {
		defer close(p.done)
		p.value = f()
	}()
	return p
}

// Done is closed when the call has returned.
func (p *Pending[T]) Done() <-chan struct{} { return p.done }

// Wait returns the call's result if it comes within limit from now, and else late.
func (p *Pending[T]) Wait(limit time.Duration, late T) T {
	select {
	case <-p.done:
	case <-time.After(limit):
	}
	select {
	case <-p.done: // preferred if both were ready
		return p.value
	default:
		return late
	}
}

// Lane runs calls one at a time. So they keep their order, and a hang costs one thread in all.
// The zero value is ready.
type Lane struct {
	mu      sync.Mutex
	running *Pending[error]
}

// Do runs f in its turn. It gives up when ctx ends, or when f or a call ahead of
// it has run for limit; then f may still be running, or may never start.
// What f writes may be read only after a nil error.
func (l *Lane) Do(ctx context.Context, limit time.Duration, f func() error) error {
	for {
		c, ours := l.startOrFind(f)
		if err := c.awaitAge(ctx, limit); err != nil {
			return err
		}
		if ours {
			return c.value
		}
	}
}

// Call is Do in a lane of its own.
func Call(limit time.Duration, f func() error) error {
	return new(Lane).Do(context.Background(), limit, f)
}

func (l *Lane) startOrFind(f func() error) (c *Pending[error], started bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running != nil {
		return l.running, false
	}
	l.running = Start(func() error {
		err := f()
		l.mu.Lock()
		defer l.mu.Unlock()
		l.running = nil
		return err
	})
	return l.running, true
}

// awaitAge waits until the call has ended, or has run for limit.
func (p *Pending[T]) awaitAge(ctx context.Context, limit time.Duration) error {
	left := limit - time.Since(p.began)
	if left <= 0 {
		return ErrNoAnswer
	}
	// In two steps, so that a call gets to run after a time in which the whole process was frozen.
	for range 2 {
		select {
		case <-p.done:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(left / 2):
		}
	}
	return ErrNoAnswer
}
