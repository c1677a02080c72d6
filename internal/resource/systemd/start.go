package systemd

import (
	"cmp"
	"context"
	"fmt"

	"baton/internal/sys/sdunit"
)

const errTooLate = failure("the node's deadline has passed")

// Start leaves its job queued when it gives up. The Stop that follows replaces it.
func (u *unit) Start(ctx context.Context) error {
	return u.converse(ctx, sdunit.Patience, func(c *conversation) error { return c.start(ctx) })
}

func (c *conversation) start(ctx context.Context) error {
	state, err := c.followJobs(ctx)
	if err != nil {
		return err
	}
	// systemd counts good starts against its limit too, and baton has limits of its own. A refusal matters only if the start fails.
	reset := c.conn.ResetFailed(ctx, c.name)
	if reset != nil && refused(reset) == nil {
		return reset
	}
	if !c.host.MayStart() {
		return errTooLate
	}
	job, err := c.conn.StartUnit(ctx, c.name)
	if refusal := refused(err); refusal != nil {
		return failure(explain(refusal, sdunit.Start, state.ID))
	} else if err != nil {
		return err
	}
	for {
		if state, err = c.conn.State(ctx, c.name); err != nil {
			return err
		}
		phase, reason := state.Phase(c.name)
		switch {
		case state.Job != job && phase == sdunit.Running:
			return nil
		case state.Job != job:
			return c.whyNotStarted(ctx, state, c.conn.JobResult(job), refused(reset))
		case !c.host.MayStart():
			return errTooLate
		}
		if err := c.pause(ctx, cmp.Or(reason, "the start of "+c.name+" is still queued")); err != nil {
			return err
		}
	}
}

func (c *conversation) whyNotStarted(ctx context.Context, state sdunit.State, jobResult string, reset *sdunit.Refusal) error {
	facts, _ := c.conn.Facts(ctx, c.name) // the start has failed, with or without them
	_, reason := state.Phase(c.name)
	switch {
	case jobResult == "dependency":
		return failuref("a unit that %s requires did not start; see `systemctl list-dependencies %[1]s`", c.name)
	case jobResult == "canceled":
		return failuref("something else canceled the start of %s", c.name)
	case facts.Result != "" && facts.Result != "success":
		reason += ", with the result " + facts.Result
	case endsAtOnce(facts):
		return failure(oneshotAdvice(c.name))
	case jobResult == "done" && state.Active == "inactive": // systemd may have unloaded the unit, and forgotten which
		reason += ": a condition is not met, or it ended at once"
	}
	reason += fmt.Sprintf("; see `journalctl -u %s`", c.name)
	if reset != nil && reset.Privileges {
		reason += ". Its start limit may be the cause: " + explain(reset, sdunit.ResetFailed, state.ID)
	}
	return failure(reason)
}
