package core

import (
	"fmt"

	"baton/internal/record"
)

// recovery is the failure policy: an unfit active restarts in place a few
// times, then moves; after too many moves without a good start, nobody tries.
type recovery struct {
	fitSince Time // Never while unfit
	started  bool // it has had a good start in this term
	restarts int  // since it last had one
	// waitUntil is how long a restart has to make the service fit.
	waitUntil Time
}

// judgeFitness returns why an unfit holder must retire, or "" while it is fit or may yet be.
func (n *Node) judgeFitness(t *tenure) string {
	active, r := &n.fitness.verdicts[AsActive], &t.recovery
	if active.state == record.Fit {
		return ""
	}
	r.fitSince = Never
	if t.phase == serving && (n.service.running.Hook == Restart || !n.due(r.waitUntil) || r.restarts < n.cfg.MaxRestart) {
		return ""
	}
	if t.failed = t.phase > fencing; t.failed && !r.started {
		n.rest()
	}
	return "it is no longer fit to be active: " + active.detail
}

// recover restarts an unfit service, and notes a good start.
func (n *Node) recover(t *tenure) {
	r := &t.recovery
	switch active := &n.fitness.verdicts[AsActive]; {
	case n.service.running.Hook == Restart:
	case active.state == record.Fit:
		r.fitSince, r.waitUntil = min(r.fitSince, n.now), 0
		if (!r.started || r.restarts > 0) && n.due(r.fitSince+n.cfg.goodStart()) {
			r.started, r.restarts, n.election.failures = true, 0, 0
		}
	case n.now < r.waitUntil:
	case n.service.busy():
		n.killHook()
	default:
		r.restarts++
		t.mode.known = false // a restart may forget the mode
		n.warn(fmt.Sprintf("restarting the service in place, try %d of %d", r.restarts, n.cfg.MaxRestart))
		n.run(RunHook{Hook: Restart, Reason: "it is not fit to be active: " + active.detail})
	}
}

func (n *Node) restarted(ok bool) {
	if ok {
		n.tenure.recovery.waitUntil = n.now + n.cfg.Deadman
		n.emit(CheckHealth{})
	}
}

// countFailure notes in the finishing term whether the service failed, and
// whether that was once too often.
func (n *Node) countFailure(t *tenure, next *record.Term) {
	if t.recovery.started {
		next.Failures = 0
	}
	if t.failed && !t.recovery.started && n.cfg.BestEffort {
		next.Error = "it is best_effort, and its one try failed on " + n.cfg.Node + ": " + t.why
	}
	if !t.failed || !n.cfg.LimitsRelocation {
		return
	}
	if next.Failures++; next.Failures > n.cfg.MaxRelocate {
		next.Error = fmt.Sprintf("it was moved %d times without a good start (max_relocate), and then on %s: %s", next.Failures-1, n.cfg.Node, t.why)
	}
}
