package systemd

import (
	"context"

	"baton/internal/sys/sdunit"
)

// stopAttempts is how often a unit is stopped that is running again afterwards, or still.
const stopAttempts = 3

func (u *unit) Stop(ctx context.Context) error {
	return u.converse(ctx, forever, func(c *conversation) error { return c.stop(ctx) })
}

// stop asks even for a unit that looks stopped. A start may still be with polkit, and this request queues behind it.
func (c *conversation) stop(ctx context.Context) error {
	_, err := c.followJobs(ctx)
	if err != nil {
		return err
	}
	var left string
	for range stopAttempts {
		job, err := c.conn.StopUnit(ctx, c.name)
		if refusal := refused(err); refusal != nil {
			return c.awaitOthersStop(ctx, refusal)
		} else if err != nil {
			return err
		}
		if left, err = c.awaitStop(ctx, job); left == "" || err != nil {
			return err
		}
	}
	return failuref("%s after %d stops: it cannot stop, or something starts it again; see `journalctl -u %s`", left, stopAttempts, c.name)
}

// awaitStop waits until nothing is left. It returns early, with what is, if the unit itself has outlived the job.
func (c *conversation) awaitStop(ctx context.Context, job uint32) (string, error) {
	for hurried := false; ; {
		state, left, err := c.remains(ctx)
		if left == "" || err != nil {
			return "", err
		}
		if phase, _ := state.Phase(c.name); state.Job != job && phase != sdunit.Ended {
			return left, nil
		}
		if state.Job == job && !hurried {
			if hurried, err = c.hurryIfBatonStops(ctx); err != nil {
				return "", err
			}
		}
		if err := c.pause(ctx, left); err != nil {
			return "", err
		}
	}
}

// hurryIfBatonStops breaks a deadlock: if baton's unit is ordered after the step's, the step's stop waits for baton's.
// No stop is hurried from the outset, because it would then not pass on to the units that depend on this one.
func (c *conversation) hurryIfBatonStops(ctx context.Context) (bool, error) {
	name, err := c.conn.OwnUnit(ctx)
	if name == "" || err != nil {
		return false, err
	}
	own, err := c.conn.State(ctx, name)
	if err != nil || own.Job == 0 || own.Active == "activating" || own.Active == "reloading" {
		return false, err
	}
	if err := c.conn.HurryStop(ctx, c.name); refused(err) == nil {
		return true, err
	}
	return true, nil // the job may still run in its turn
}

// awaitOthersStop makes do with a refusal if the unit has stopped anyway, or systemd is busy with it.
func (c *conversation) awaitOthersStop(ctx context.Context, refusal *sdunit.Refusal) error {
	for {
		state, left, err := c.remains(ctx)
		if left == "" || err != nil {
			return err
		}
		why := left + ", and " + explain(refusal, sdunit.Stop, state.ID)
		if state.Job == 0 {
			return failure(why)
		}
		if err := c.pause(ctx, why); err != nil {
			return err
		}
	}
}
