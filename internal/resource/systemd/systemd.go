// Package systemd is the kind of step that starts and stops a unit.
//
// The end of a job proves little: a stop is "done" when it has left processes, and a start
// when a condition has skipped it. So every verdict comes from the unit's state afterwards.
//
// A start first clears the unit's start limit, since max_restart takes its place. A stop also takes back a
// start that is still queued, and waits for the processes that KillMode=process leaves. TimeoutStopSec counts
// once for each stop command, and once more for the signal. If systemd does not answer while the settings are
// read, a stop gets 185 s until it does.
package systemd

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/sys/sdunit"
)

type unit struct {
	step      config.Step
	host      resource.Host
	bus, name string
	watch     *sdunit.Watch
}

// New is a resource.New.
func New(life context.Context, step config.Step, host resource.Host) resource.Resource {
	return newOn(life, sdunit.SystemBus(), step, host)
}

func newOn(life context.Context, bus string, step config.Step, host resource.Host) *unit {
	name := sdunit.FullName(step.Unit)
	return &unit{step: step, host: host, bus: bus, name: name, watch: sdunit.NewWatch(life, bus, name, host.Ended)}
}

func (u *unit) Check(ctx context.Context) resource.Status {
	switch phase, reason, err := u.watch.Look(ctx); {
	case err != nil:
		return resource.Status{State: resource.Failed, Reason: err.Error()}
	case phase == sdunit.Running:
		return resource.Status{State: resource.Running}
	case phase == sdunit.Ended:
		return resource.Status{State: resource.Stopped, Reason: reason}
	default:
		return resource.Status{State: resource.Failed, Reason: reason}
	}
}

func (u *unit) Probe(ctx context.Context) (status resource.Status) {
	err := u.converse(ctx, sdunit.Patience, func(c *conversation) error {
		state, left, err := c.remains(ctx)
		switch phase, reason := state.Phase(u.name); {
		case left == "":
			status = resource.Status{State: resource.Stopped, Reason: reason}
		case phase == sdunit.Running:
			status = resource.Status{State: resource.Running}
		default:
			status = resource.Status{State: resource.Failed, Reason: left}
		}
		return err
	})
	if err != nil {
		return resource.Status{State: resource.Failed, Reason: err.Error()}
	}
	return status
}

// remains returns the unit's state, and says what of it or its parts has not stopped.
func (c *conversation) remains(ctx context.Context) (own sdunit.State, left string, err error) {
	const mostParts = 1024
	names := []string{c.name}
	for i := 0; i < len(names); i++ {
		if i > mostParts {
			return own, "", failuref("unit %s has more than the limit of %d parts", c.name, mostParts)
		}
		state, err := c.conn.State(ctx, names[i])
		if err != nil {
			return own, "", err
		}
		if i == 0 {
			own = state
		}
		if left, err := c.remainsOf(ctx, names[i], state); left != "" || err != nil {
			return own, left, err
		}
		for _, part := range state.Parts {
			if !slices.Contains(names, part) {
				names = append(names, part)
			}
		}
	}
	return own, "", nil
}

func (c *conversation) remainsOf(ctx context.Context, name string, state sdunit.State) (string, error) {
	phase, reason := state.Phase(name)
	switch phase {
	case sdunit.Running:
		return "unit " + name + " is " + state.Active, nil
	case sdunit.Changing:
		return reason, nil
	}
	ids, err := c.conn.Processes(ctx, name)
	if len(ids) == 0 {
		return "", err
	}
	return fmt.Sprintf("unit %s is %s, but has left process %d running (%d in all); see its KillMode", name, state.Active, ids[0], len(ids)), nil
}

// refused returns err if it is a no from systemd, and otherwise nil.
func refused(err error) *sdunit.Refusal {
	refusal, _ := errors.AsType[*sdunit.Refusal](err)
	return refusal
}
