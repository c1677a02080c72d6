// One hook runs at a time. From the start of become_active until a demotion has
// succeeded, the service may be active, and a node without a term keeps demoting it.
//
// Any account of a promotion is believed: this instance's, run_dir's or the fencing
// list's. Only a demotion that this instance saw succeed lets it say that it is stopped.

package core

import (
	"time"

	"baton/internal/record"
)

// service is what the node knows of the user's service, and the one hook that may be running.
type service struct {
	running RunHook // ID 0 when none is
	killed  bool
	// reportBy is when the running hook is overdue, if it is a demotion or has been killed; else Never.
	reportBy Time
	overdue  bool

	// mayBeActive: the service may be active here. Only a successful demotion clears it.
	mayBeActive bool
	term        uint64 // the term that it may be active in, if known
	reason      string // why it is to be demoted
	// demotedOnce: this instance has demoted once, which covers all its predecessors.
	demotedOnce bool
	// demoteAfter is until when a service left active by a predecessor is spared, in
	// case this node wins the next term.
	demoteAfter Time
	failures    int // demotions in a row
	retryAt     Time
}

func (s *service) busy() bool { return s.running.ID != 0 }

// awaited reports whether a hook is running that is still worth waiting for.
func (s *service) awaited() bool { return s.busy() && !s.overdue }

// run starts a hook. The caller has made sure that none is running.
func (n *Node) run(h RunHook) {
	h.ID, h.Role, h.Term = n.newID(), n.role, n.termNumber()
	if t := n.view.Term; t != nil {
		h.Previous = t.Story.Previous
		steppingDown := t.Holder.Node == n.cfg.Node && h.Hook == BecomeStandby
		if t.IsHeld() && !steppingDown {
			h.Active = t.Holder.Node
		}
	}
	n.service.running, n.service.killed, n.service.reportBy = h, false, Never
	if h.Hook == BecomeStandby {
		n.service.reportBy = n.now + n.demotion.timeout + n.cfg.KillLimit
		n.dueOrWake(n.service.reportBy)
	}
	n.tellDeadline(0) // the guard starts no hook for a term that it has not heard of
	n.emit(h)
}

// killHook ends the running hook, unless it is the demotion, which always runs its course.
func (n *Node) killHook() {
	if s := &n.service; s.busy() && !s.killed && s.running.Hook != BecomeStandby {
		s.killed, s.reportBy = true, n.now+n.cfg.KillLimit
		n.dueOrWake(s.reportBy)
		n.emit(KillHook{ID: s.running.ID})
	}
}

func (e HookDone) apply(n *Node) {
	h, killed := n.service.running, n.service.killed
	if e.ID != h.ID {
		return
	}
	n.service.running, n.service.overdue = RunHook{}, false
	n.stopExcusingSteps()
	if killed {
		return
	}
	failure := ""
	if !e.OK {
		failure = string(h.Hook) + " failed: " + e.Detail
		if h.Hook == TriggerFence {
			failure = "trigger_fence failed for " + h.FenceTarget + ": " + e.Detail
		}
		if e.InStack {
			failure = e.Detail
		}
		n.membership.trouble = failure
		n.warn(failure)
	}
	switch h.Hook {
	case BecomeStandby:
		n.demoted(e.OK)
	case BecomeActive:
		n.promoted(failure)
	case DataChanged:
		n.dataOffered(failure)
	case Restart:
		n.restarted(e.OK)
	case TriggerFence:
		n.fenced(h.FenceTarget, failure)
	case BecomeClustered, BecomeDeclustered:
		n.modeSet(h.Standbys, e.OK)
	}
}

// inherit notes that an earlier instance may have left the service active.
func (n *Node) inherit() {
	s := &n.service
	s.mayBeActive, s.reason = true, "an earlier baton on this node did not demote the service"
	s.demoteAfter = n.now + max(n.cfg.Timings.FailoverTimeout, time.Second)
}

// demote runs become_standby_from_active, again and again if need be, whenever
// the service may be active without a term. It never waits for etcd.
func (n *Node) demote() {
	s := &n.service
	if n.membership.joined && !s.mayBeActive && !s.demotedOnce {
		if me := n.view.Term.Suspect(n.cfg.Node); me != nil && me.Instance != n.cfg.Instance {
			n.inherit()
			s.term = me.Term
			n.restoreGate(me)
		}
	}
	holds := n.tenure != nil && n.tenure.phase != retiring
	if !s.mayBeActive || s.busy() || holds {
		return
	}
	if n.ownTermIsFrozen() {
		n.inherit() // nobody else can take a frozen term, so the service is spared from when that ends
		return
	}
	if n.mayYetWin() {
		return
	}
	if s.failures > 0 && !n.mayDemoteAgain() {
		return
	}
	if s.failures == 0 {
		n.become(RoleDemoting, s.reason)
	}
	n.run(RunHook{Hook: BecomeStandby, Reason: s.reason})
}

func (n *Node) mayDemoteAgain() bool { return !n.shutdown.asked && n.dueOrWake(n.service.retryAt) }

func (n *Node) ownTermIsFrozen() bool {
	t := n.view.Term
	return n.service.demoteAfter != 0 && !n.shutdown.asked && t.IsHeld() && t.Frozen && t.Holder.Node == n.cfg.Node
}

// mayYetWin reports whether a service that a predecessor left active is spared, in case this node gets the next term.
func (n *Node) mayYetWin() bool {
	t, health := n.view.Term, n.health(AsActive)
	mayBeFit := health == record.Fit || health == record.Starting
	nobodyElseHolds := !t.IsHeld() || t.Holder.Node == n.cfg.Node
	return !n.shutdown.asked && mayBeFit && nobodyElseHolds && !n.dueOrWake(n.service.demoteAfter)
}

func (n *Node) demoted(ok bool) {
	s := &n.service
	n.recheck()
	s.demoteAfter = 0
	if ok {
		n.become(RoleStandby, "the service is demoted")
		if s.failures > 0 {
			n.membership.trouble = ""
		}
		s.mayBeActive, s.demotedOnce, s.failures, n.gate = false, true, 0, gate{}
		return
	}
	s.failures++
	s.retryAt = n.now + backoff(s.failures, time.Second, 30*time.Second)
	if s.failures == 1 {
		n.backOff()
		n.become(RoleStandby, "the demotion failed, and will be tried again")
	}
}

// stopped reports whether this node can vouch that the service of the given
// instance, itself or a predecessor, is not active.
func (n *Node) stopped(instance record.Instance) bool {
	knows := instance == n.cfg.Instance || n.service.demotedOnce
	return knows && !n.service.mayBeActive
}

// updateOwnSuspect keeps this node's own entry on the fencing list true: gone once it
// has demoted, marked while the demotion fails, and with no gate that has failed.
func (n *Node) updateOwnSuspect() bool {
	me := n.view.Term.Suspect(n.cfg.Node)
	switch {
	case me == nil || !n.addressOff():
		return false
	case me.Instance != n.cfg.Instance && !n.membership.joined:
		return false // that instance may be a living namesake
	case n.stopped(me.Instance):
		next := n.view.Term.Next()
		next.Clear(n.cfg.Node)
		n.write(record.Change{Term: next})
	case n.service.failures > 0 && !me.DemotionFailed, n.gate.failed && me.Fencing.Gate:
		next, failed := n.view.Term.Next(), *me
		failed.DemotionFailed, failed.Fencing.Gate = n.service.failures > 0, !n.gate.failed
		next.AddSuspect(failed)
		n.write(record.Change{Term: next})
	default:
		return false
	}
	return true
}
