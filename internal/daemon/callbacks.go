package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"baton/hooks"
	"baton/internal/core"
)

// Callback stands in for a hook. held ends when the node stops holding the term.
type Callback func(ctx context.Context, held context.Context, info hooks.Context) error

// Callbacks replace the scripts of the same name.
type Callbacks struct {
	Hooks                     map[core.Hook]Callback
	CheckActive, CheckStandby func(context.Context) error
}

var errStuckCallback = errors.New("an earlier callback has ignored its context and is still running")

// caller runs callbacks one at a time. A goroutine cannot be killed, so one that
// ignores its context makes every later hook fail, and the node is fenced.
type caller struct {
	running sync.Mutex
	held    context.Context
	release context.CancelFunc
}

func (c *caller) roleChanged(to core.Role) {
	if to == core.RoleActive {
		return
	}
	if c.release != nil {
		c.release()
	}
	c.held, c.release = context.WithCancel(context.Background())
	if to != core.RoleTakingOver {
		c.release()
	}
}

// prepare returns a function that runs the callback, which may be nil, on any goroutine.
func (c *caller) prepare(callback Callback, info hooks.Context, timeout time.Duration) func(context.Context) error {
	held := c.held
	return func(ctx context.Context) error {
		if !c.running.TryLock() {
			return errStuckCallback
		}
		if callback == nil {
			c.running.Unlock()
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		done := make(chan error, 1)
		go func() {
			err := protect(func() error { return callback(ctx, held, info) })
			c.running.Unlock()
			done <- err
		}()
		select {
		case err := <-done:
			return err
		case <-ctx.Done():
		}
		select {
		case err := <-done:
			return cmp.Or(err, ctx.Err())
		case <-time.After(time.Second):
			return fmt.Errorf("%w, and the callback has not returned", ctx.Err())
		}
	}
}

func protect(f func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v", p)
		}
	}()
	return f()
}
