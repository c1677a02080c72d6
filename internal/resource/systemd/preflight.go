package systemd

import (
	"context"
	"path"
	"slices"
	"strings"
	"time"

	"baton/internal/resource"
	"baton/internal/sys/sdunit"
)

// slowStop is well above what systemd's default timeouts come to.
const slowStop = 10 * time.Minute

// batonUnit is the unit in which baton runs, or would. Its Facts are empty if there is no such unit.
type batonUnit struct {
	name      string
	installed bool
	sdunit.Facts
}

func (u *unit) Preflight(ctx context.Context) (findings []resource.Finding) {
	err := u.askOnce(ctx, func(ctx context.Context, c *conversation) (err error) {
		findings, err = c.preflight(ctx)
		return err
	})
	if err != nil {
		return append(findings, faultf("%v", err)...)
	}
	return findings
}

func (c *conversation) preflight(ctx context.Context) ([]resource.Finding, error) {
	state, err := c.conn.State(ctx, c.name)
	if err != nil {
		return nil, err
	}
	switch state.Load {
	case "loaded":
	case "not-found":
		return faultf("systemd knows no unit %s; see `systemctl list-unit-files`", c.name), nil
	case "masked":
		return faultf("unit %s is masked; run `systemctl unmask %[1]s`", c.name), nil
	default:
		return faultf("systemd cannot load %s (%s); see `systemctl status %[1]s`", c.name, state.Load), nil
	}
	facts, err := c.conn.Facts(ctx, c.name)
	if err != nil {
		return nil, err
	}
	baton, err := c.batonUnit(ctx)
	if err != nil {
		return nil, err
	}
	findings := slices.Concat(unusable(state.ID, facts), startsUnasked(state.ID, facts, baton), stopsBadly(state.ID, facts, baton))
	findings = append(findings, oddTimeouts(state.ID, facts, c.step.Timeout)...)
	triggers, err := c.triggers(ctx, state, facts)
	if err != nil {
		return findings, err
	}
	privileges, err := c.privileges(ctx, state.ID, baton)
	return slices.Concat(findings, triggers, privileges), err
}

func (c *conversation) batonUnit(ctx context.Context) (baton batonUnit, err error) {
	if baton.name, err = c.conn.OwnUnit(ctx); err != nil {
		return baton, err
	}
	if !strings.HasPrefix(baton.name, "baton@") {
		baton.name = "baton.service"
	}
	state, err := c.conn.State(ctx, baton.name)
	if baton.installed = state.Load == "loaded"; baton.installed {
		baton.Facts, err = c.conn.Facts(ctx, baton.name)
	}
	return baton, err
}

func endsAtOnce(facts sdunit.Facts) bool { return facts.Type == "oneshot" && !facts.RemainAfterExit }

func oneshotAdvice(id string) string {
	return "unit " + id + " is a oneshot, which never counts as running; set RemainAfterExit=yes"
}

func unusable(id string, facts sdunit.Facts) (findings []resource.Finding) {
	if facts.RefuseManualStart || facts.RefuseManualStop {
		findings = faultf("unit %s has RefuseManualStart or RefuseManualStop, so baton cannot run it", id)
	}
	if endsAtOnce(facts) {
		findings = append(findings, faultf("%s", oneshotAdvice(id))...)
	}
	if path.Ext(id) == ".target" || facts.Type == "oneshot" && len(facts.Parts) > 0 {
		findings = append(findings, warnf("unit %s only groups other units, and stays active when they fail; make steps of those", id)...)
	}
	if facts.NeedDaemonReload {
		findings = append(findings, warnf("the files of %s have changed; run `systemctl daemon-reload`", id)...)
	}
	return findings
}

func enabled(facts sdunit.Facts) bool { return strings.HasPrefix(facts.UnitFileState, "enabled") }

// pulledIn returns a unit that starts this one whatever baton does. Another service may be a step, and does not count.
func pulledIn(facts sdunit.Facts, baton string) string {
	if len(facts.UpheldBy) > 0 {
		return facts.UpheldBy[0]
	}
	for _, other := range slices.Concat(facts.WantedBy, facts.NeededBy) {
		if path.Ext(other) == ".target" || other == baton {
			return other
		}
	}
	return ""
}

func startsUnasked(id string, facts sdunit.Facts, baton batonUnit) []resource.Finding {
	if enabled(facts) {
		return warnf("unit %s starts at boot, even on a standby; run `systemctl disable %[1]s`", id)
	}
	if other := pulledIn(facts, baton.name); other != "" {
		return warnf("%s starts %s, even on a standby; remove that dependency, or for a mount add noauto in /etc/fstab", other, id)
	}
	return nil
}

// triggers finds the sockets, timers and paths that would start the unit. One that is active only beside the unit may be a step.
func (c *conversation) triggers(ctx context.Context, own sdunit.State, facts sdunit.Facts) (findings []resource.Finding, err error) {
	for _, trigger := range facts.TriggeredBy {
		state, err := c.conn.State(ctx, trigger)
		if err != nil {
			return nil, err
		}
		its, err := c.conn.Facts(ctx, trigger)
		if err != nil {
			return nil, err
		}
		if armed := state.Active == "active" && own.Active != "active"; armed || enabled(its) || pulledIn(its, "") != "" {
			findings = append(findings, warnf("%s starts %s, even on a standby; run `systemctl disable --now %[1]s`", trigger, own.ID)...)
		}
	}
	return findings, nil
}

func stopsBadly(id string, facts sdunit.Facts, baton batonUnit) (findings []resource.Finding) {
	switch {
	case facts.KillMode == "process", facts.KillMode == "none":
		findings = warnf("unit %s has KillMode=%s, so a stop may leave processes, and then fails; set KillMode=mixed", id, facts.KillMode)
	case facts.KillMode != "" && !facts.SendSIGKILL:
		findings = warnf("unit %s has SendSIGKILL=no, so a stop may leave processes, and then fails", id)
	}
	for _, started := range facts.Triggers {
		if !slices.Contains(facts.Parts, started) && !slices.Contains(facts.NeededBy, started) {
			findings = append(findings, warnf("%s starts %s, which does not stop with it; give that PartOf=%[1]s", id, started)...)
		}
	}
	if baton.installed && !slices.Contains(baton.After, id) {
		findings = append(findings, warnf("at shutdown, systemd may stop %s before baton has handed over; add After=%[1]s under [Unit] with `systemctl edit %s`", id, baton.name)...)
	}
	return findings
}

// oddTimeouts takes the step's own timeout, or 0.
func oddTimeouts(id string, facts sdunit.Facts, own time.Duration) []resource.Finding {
	switch _, stop := timeouts(facts); {
	case own != 0 && own < stop-margin:
		return warnf("unit %s may take %v to stop, and the step's timeout kills nothing, so a successor that cannot fence may start too soon; lower TimeoutStopSec", id, stop-margin)
	case own == 0 && stop > slowStop:
		return warnf("unit %s may take %v to stop, and a failover without fencing waits as long; lower TimeoutStopSec", id, stop)
	case stop == 0 && facts.KillMode != "":
		return warnf("systemd never kills %s if its stop hangs; set TimeoutStopSec", id)
	}
	return nil
}
