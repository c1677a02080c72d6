package systemd

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"baton/internal/sys/sdunit"
)

const (
	// No signal tells of a process that ends after its unit, and any signal may be lost in a daemon-reexec.
	lookInterval = 200 * time.Millisecond
	forever      = time.Duration(math.MaxInt64)
)

// failure is a verdict on the unit. Any other error in a conversation means that systemd could not be asked.
type failure string

func (f failure) Error() string { return string(f) }

func failuref(format string, args ...any) error { return failure(fmt.Sprintf(format, args...)) }

// conversation is one connection. It closes when its call returns, so polkit can no longer grant what the call gave up on.
type conversation struct {
	*unit
	conn *sdunit.Conn
	jobs <-chan struct{}
	// waitingFor is what the last pause was for, if there was one.
	waitingFor string
}

// converse runs talk until it returns nil or a failure. It begins again whenever
// systemd cannot be asked, unless that has lasted for patience: D-Bus may be restarting.
func (u *unit) converse(ctx context.Context, patience time.Duration, talk func(*conversation) error) error {
	lost := time.Now()
	for {
		c := &conversation{unit: u}
		var err error
		if c.conn, err = sdunit.Dial(ctx, ctx, u.bus); err == nil {
			err = talk(c)
			c.conn.Close()
		}
		if _, final := errors.AsType[failure](err); final || err == nil {
			return err
		}
		if c.waitingFor != "" {
			if ctx.Err() != nil {
				return failure("gave up waiting: " + c.waitingFor)
			}
			lost = time.Now()
		}
		err = sdunit.Unanswered(ctx, u.name, err)
		if time.Since(lost) >= patience || sleep(ctx, nil) != nil {
			return err
		}
	}
}

// followJobs must come before a job is queued. It returns the unit's state.
func (c *conversation) followJobs(ctx context.Context) (state sdunit.State, err error) {
	if state, err = c.conn.State(ctx, c.name); err == nil {
		c.jobs, err = c.conn.FollowJobs(ctx, state.ID)
	}
	return state, err
}

// pause returns when there is reason to look again.
func (c *conversation) pause(ctx context.Context, waitingFor string) error {
	c.waitingFor = waitingFor
	return sleep(ctx, c.jobs)
}

func sleep(ctx context.Context, wake <-chan struct{}) error {
	select {
	case <-ctx.Done():
	case <-wake:
	case <-time.After(lookInterval):
	}
	return ctx.Err()
}
