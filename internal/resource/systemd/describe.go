package systemd

import (
	"context"
	"fmt"
	"path"
	"time"

	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/sys/sdunit"
)

const (
	// margin lets systemd's own timeout come first, so that it kills what hangs and names the cause.
	margin = 5 * time.Second
	// longest keeps sums of timeouts from overflowing.
	longest = 24 * time.Hour
)

// usualUnit has systemd's default timeouts, and a stop command.
var usualUnit = sdunit.Facts{TimeoutStart: 90 * time.Second, TimeoutStop: 90 * time.Second, StopCommands: 1}

// Describe refuses only what no host could run. A baton that refused to start
// while D-Bus or the unit's file is missing could not stop what it has left running.
func (u *unit) Describe(ctx context.Context) (config.StepTraits, []resource.Finding) {
	// Any mount may be of a shared disk.
	traits := config.StepTraits{Storage: path.Ext(u.name) == ".mount"}
	switch kind := path.Ext(u.name); {
	case kind == ".device", kind == ".scope", kind == ".slice":
		return traits, faultf("a %s unit is nothing that baton can start and stop; name a service, mount or the like", kind)
	case u.step.User != "":
		return traits, []resource.Finding{{Part: "user", Text: "systemd chooses a unit's user; set User= with `systemctl edit " + u.name + "`"}}
	case u.step.Timeout != 0:
		return traits, nil
	}
	var facts sdunit.Facts
	err := u.askOnce(ctx, func(ctx context.Context, c *conversation) (err error) {
		facts, err = c.conn.Facts(ctx, u.name)
		return err
	})
	if err != nil {
		traits.Guessed = true
		traits.StartTimeout, traits.StopTimeout = timeouts(usualUnit)
		return traits, warnf("a stop is allowed %v until systemd tells the unit's timeouts: %v", traits.StopTimeout, err)
	}
	traits.StartTimeout, traits.StopTimeout = timeouts(facts)
	return traits, nil
}

func timeouts(facts sdunit.Facts) (start, stop time.Duration) {
	if facts.TimeoutStart > 0 {
		start = min(facts.TimeoutStart, longest) + margin
	}
	if facts.TimeoutStop > 0 {
		stop = min(min(facts.TimeoutStop, longest)*time.Duration(1+facts.StopCommands), longest) + margin
	}
	return start, stop
}

// askOnce is for questions that someone is waiting for, and that can go unanswered.
func (u *unit) askOnce(ctx context.Context, talk func(context.Context, *conversation) error) error {
	ctx, cancel := context.WithTimeout(ctx, 2*sdunit.Patience)
	defer cancel()
	return u.converse(ctx, 0, func(c *conversation) error { return talk(ctx, c) })
}

func faultf(format string, args ...any) []resource.Finding {
	return []resource.Finding{{Text: fmt.Sprintf(format, args...)}}
}

func warnf(format string, args ...any) []resource.Finding {
	return []resource.Finding{{Text: fmt.Sprintf(format, args...), Warning: true}}
}
