// An unfit active restarts in place a few times, and then moves. After too many
// moves without a good start, nobody tries.
//
// A restart may make the service forget its standbys. So clients are kept away
// until the in-sync set is true again, or else the set shrinks first.

package core

import (
	"fmt"
	"slices"

	"baton/internal/record"
)

// recovery is how a holder's service has fared.
type recovery struct {
	fitSince Time // Never while unfit
	started  bool // it has had a good start in this term
	restarts int  // since it last had one
	// waitUntil is how long a restart has to make the service fit.
	waitUntil Time
	kept      bool // it is unfit, and stays for want of a fit node
}

// mayRecover reports whether an unfit service is being restarted, has just been, or will be.
func (n *Node) mayRecover(t *tenure) bool {
	if t.phase != serving {
		return false
	}
	return n.service.running.Hook == Restart || !n.dueOrWake(t.recovery.waitUntil) || n.mayRestart(t)
}

// awaitRelief reports whether an unfit holder should give way. With when_all_unfit: keep, that
// takes a node that is still fit once its own checks have had time to find the same fault.
func (n *Node) awaitRelief(t *tenure) bool {
	if !n.cfg.KeepsWhenAllUnfit || t.phase < promoting {
		return true
	}
	active := &n.fitness.verdicts[AsActive]
	echo := active.until + retryAfter
	if !active.latest.Final {
		echo += n.cfg.CheckInterval
	}
	if n.stepHasFailed() {
		echo = n.stack.failedAt // no standby runs the step, so none can find its fault
	}
	if !n.awaitReadAt(echo) {
		return false
	}
	if Relief(&n.view.Snapshot) != nil {
		return true
	}
	if !t.recovery.kept {
		t.recovery.kept = true
		n.warn(keptUnfit)
	}
	return false
}

const keptUnfit = "staying active though unfit, until a fit node can take over (when_all_unfit: keep)"

// retireUnfit gives the term up. A service that never had a good start makes its node back off.
func (n *Node) retireUnfit(t *tenure) {
	t.failed = t.phase > fencing
	if t.failed && !t.recovery.started {
		n.backOff()
	}
	n.retire("it is no longer fit to be active: " + n.fitness.verdicts[AsActive].detail)
}

// restartIfUnfit restarts an unfit service, and notes a good start.
func (n *Node) restartIfUnfit(t *tenure) {
	r := &t.recovery
	switch active := &n.fitness.verdicts[AsActive]; {
	case n.service.running.Hook == Restart:
	case active.state == record.Fit:
		r.fitSince, r.waitUntil, r.kept = min(r.fitSince, n.now), 0, false
		onTrial := !r.started || r.restarts > 0
		if onTrial && !n.stack.Untried && n.dueOrWake(r.fitSince+n.cfg.goodStart()) {
			r.started, r.restarts, n.election.failures = true, 0, 0
		}
	case n.now < r.waitUntil || !n.mayRestart(t):
	case n.service.busy():
		n.killHook()
	case n.closeForRestart(t):
		r.restarts, r.kept = r.restarts+1, false
		n.warn(fmt.Sprintf("restarting the service in place, try %d of %d", r.restarts, n.cfg.MaxRestart))
		n.run(RunHook{Hook: Restart, Reason: "it is not fit to be active: " + active.detail})
	}
}

// restartRisksSync reports whether the record may promise a standby what a restart could make the service forget.
func (n *Node) restartRisksSync() bool {
	hasStandbys := !n.aloneInSync() || n.mayBeAddingStandbys()
	return hasStandbys && n.cfg.ClusterHook != record.NoHook
}

func (n *Node) mayBeAddingStandbys() bool {
	c := n.etcd.pending
	return c != nil && slices.ContainsFunc(c.Term.InSync, func(node string) bool { return !n.view.Term.IsInSync(node) })
}

func (n *Node) canKeepClientsAway() bool { return n.hasAddress() && !n.cfg.NeedsAddress }

// mayRestart reports whether the holder has a restart left that is better than a failover. Where clients
// cannot be kept away, a restart costs the standbys their right, so one that insists on that right goes first.
func (n *Node) mayRestart(t *tenure) bool {
	if n.cfg.RestartsOnlySteps && n.stack.Failure == "" {
		return false
	}
	if t.recovery.restarts >= n.cfg.MaxRestart {
		return false
	}
	if n.canKeepClientsAway() || !n.restartRisksSync() {
		return true
	}
	next := Successor(&n.view.Snapshot, false)
	return next == nil || next.Takeover != record.TakeoverInSync || t.mode.earnedBy != n.cfg.ClusterHook
}

// closeForRestart works toward a restart that can leave no stale standby in the record, and reports whether it may begin.
func (n *Node) closeForRestart(t *tenure) bool {
	t.mode.known, t.mode.failures, t.mode.retryAt = false, 0, 0
	if !n.restartRisksSync() {
		return true
	}
	if !n.mayInsistOnSync() && !n.mayBeAddingStandbys() {
		t.mode.forfeit() // no takeover rests on the set, so clients need not wait for it
		return true
	}
	t.closed = true
	if n.canKeepClientsAway() {
		n.dropAddress()
		return n.addressOff()
	}
	t.mode.forfeit()
	return false // until the record has shrunk
}

// reopen lets clients in again once the in-sync set is true: the hook has taken the standbys in, or they are struck off.
func (n *Node) reopen(t *tenure) {
	if !t.closed {
		return
	}
	if n.wantsFrozen() && !n.service.busy() && !t.mode.upToDate(n.cfg.ClusterHook) {
		t.mode.forfeit() // no hook will run, and a frozen service must have its address
	}
	t.closed = n.restartRisksSync() && !t.mode.upToDate(n.cfg.ClusterHook)
}

func (n *Node) restarted(ok bool) {
	if ok {
		n.tenure.recovery.waitUntil = n.now + n.cfg.Deadman
		n.recheck()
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
	next.Failures++
	if next.Failures > n.cfg.MaxRelocate {
		next.Error = fmt.Sprintf("it was moved %d times without a good start (max_relocate), and then on %s: %s", next.Failures-1, n.cfg.Node, t.why)
	}
}
