// A frozen term has no deadline, so that the address and the service can outlive baton.
//
// The order makes that safe. No other node ends a term whose record is frozen. So
// the record is frozen before the deadline is suspended, and the guard has the
// deadline back before the record is thawed.

package core

import (
	"slices"
	"time"

	"baton/internal/record"
)

// freeze is the holder's side of a frozen term.
type freeze struct {
	on      bool
	confirm uint64
	secured bool // the address is pinned, and the guard will leave the service alone
	// refused is why the guard could not secure it. The service runs on, and the guard is asked again at retryAt.
	refused string
	retryAt Time
	// final: it was refused again after baton was told to stop.
	final bool
}

func (n *Node) wantsFrozen() bool { return n.view.Control.Freezes() || n.freezingToLeave() }

// recordFrozen is the first step. Watchdog and gate are erased with it, because neither will be in force.
func (n *Node) recordFrozen(t *tenure) {
	if n.service.busy() || t.closed {
		return
	}
	next := n.view.Term.Next()
	next.Frozen, next.ModeDue, next.Move = true, !t.mode.upToDate(n.cfg.ClusterHook), record.Move{}
	next.Fencing.Watchdog, next.Fencing.Gate = 0, false
	n.write(record.Change{Term: next})
}

// steerFreeze suspends the deadline while the settled record is frozen, and thaws when that is no longer wanted.
func (n *Node) steerFreeze(t *tenure) {
	if t.phase != serving || t.expired || !n.settled() || !n.ownsRecord() || !n.view.Term.Frozen {
		return
	}
	if n.address.state == addressInherited && n.view.Control.State != record.Ignored {
		n.address.state = addressRaising
		n.followAddresses()
		if n.hasAddress() {
			n.emit(RaiseAddress{})
		}
	}
	if n.mayThaw() && n.awaitFreshRead() {
		n.thaw(t)
	} else if !t.freeze.on {
		t.freeze, t.deadline = freeze{on: true, confirm: n.newID()}, Never
		n.tellDeadline(t.freeze.confirm)
		n.inform("frozen: the service keeps its role and address, whatever happens to it or to baton")
	} else if t.freeze.refused != "" && n.mayAskToFreezeAgain(&t.freeze) {
		t.freeze.retryAt = Never
		n.tellDeadline(t.freeze.confirm)
	}
}

// A stop does not wait for retryAt, since the role hangs on the answer.
func (n *Node) mayAskToFreezeAgain(f *freeze) bool {
	return f.retryAt != Never && n.shutdown.asked || n.dueOrWake(f.retryAt)
}

// cannotLeaveFrozen reports whether a stopping node must give up on a freeze that has been refused.
func (n *Node) cannotLeaveFrozen(f *freeze) bool {
	if !n.shutdown.asked || f.refused == "" {
		return false
	}
	return f.final || n.dueOrWake(n.shutdown.since+exitTimeout)
}

// freezeAnswered takes the guard's word on whether the service would outlive baton.
func (n *Node) freezeAnswered(f *freeze, refused string) {
	if refused != "" && f.refused == "" {
		n.warn("the service runs on, but would not outlive baton: " + refused)
	}
	f.secured, f.refused, f.retryAt = refused == "", refused, n.now+time.Second
	if f.final = n.shutdown.asked; f.final {
		f.retryAt = Never
	}
}

func (n *Node) mayThaw() bool {
	if n.view.Control.Freezes() || n.shutdown.asked || !n.view.Locked() || n.mayFailToArm() {
		return false
	}
	// A new instance gives its checks a deadman to pass, as a running one would.
	ready := n.health(AsActive) == record.Fit && n.linkUp()
	return ready || n.dueOrWake(n.started+n.cfg.Deadman)
}

// awaitFreshRead holds a thaw back for a read that the deadline can rest on.
func (n *Node) awaitFreshRead() bool {
	fresh := n.view.received == n.now && n.now-n.view.sent <= n.cfg.Timings.LeaseTTL/2
	if !fresh {
		n.readSoon()
	}
	return fresh
}

// mayFailToArm reports whether a thaw would need a watchdog or a gate that may not work, and so end the term.
func (n *Node) mayFailToArm() bool {
	if n.cfg.Fencing.Watchdog == 0 && !n.cfg.Gated || !n.tenure.freeze.secured {
		return false // there is none, or it was never stopped
	}
	if n.fitness.hostKnown {
		return n.fitness.host.CannotArm
	}
	return !n.dueOrWake(n.started + n.cfg.Deadman)
}

// thaw starts a new term on this node, with no witnesses and no hooks.
func (n *Node) thaw(t *tenure) {
	last := n.view.Term.Next()
	next := last.Next()
	last.Release("it was frozen, and went on as the next term")
	next.Number, next.Writes, next.Generation, next.Witnesses = last.Number+1, 0, 1, nil
	next.Frozen, next.ModeDue, next.Fallback = false, false, ""
	next.Timings, next.Fencing, next.Needs = n.cfg.Timings, n.fencing(), n.cfg.Needs
	next.Story = record.Story{Previous: n.cfg.Node, Served: true, Began: "the term was thawed"}
	n.write(record.Change{Term: next, IfLockRev: n.view.Lock.Rev, Lock: record.TakeLock, Archive: last})

	if t.freeze.on {
		n.inform("thawing")
	}
	t.freeze, t.timings, n.gate = freeze{}, next.Timings, gate{}
	for i := range t.mode.counted {
		t.mode.counted[i].unfitSince = Never
	}
	n.etcd.awaitingGuard = n.newID()
	n.moveDeadline(t)
	n.tellDeadline(n.etcd.awaitingGuard)
}

// inheritFrozen takes up where a predecessor left off, touching nothing until the record has been read.
func (n *Node) inheritFrozen() {
	term := n.cfg.Inherited.Frozen
	n.tenure = &tenure{
		number: term, firstNumber: term, timings: n.cfg.Timings, phase: serving, raised: true,
		deadline: Never, lockConfirmedAt: longAgo, freeze: freeze{on: true, secured: true, confirm: n.newID()},
		recovery: recovery{fitSince: Never}, vacantSince: n.now, linger: n.linger(), servingSince: n.now,
	}
	n.role, n.address.inForce = RoleActive, n.cfg.Inherited.Pinned
	if n.hasAddress() {
		n.address.state = addressInherited
	}
	n.service.mayBeActive, n.service.term = true, term
}

// isHeirTo reports whether rec is the frozen term that this instance inherited, still under its predecessor's name.
func (n *Node) isHeirTo(rec *record.Term) bool {
	return n.tenure.freeze.on && rec.IsHeld() && rec.Frozen && rec.Holder.Node == n.cfg.Node && rec.Number >= n.tenure.number
}

// claimFrozen puts this instance's name on the inherited term.
func (n *Node) claimFrozen() {
	if !n.membership.joined || n.shutdown.asked {
		return
	}
	next := n.view.Term.Next()
	next.Holder, next.Witnesses = n.cfg.Peer, nil
	m := mode{known: !next.ModeDue, earnedBy: next.ClusterHook}
	m.names = slices.DeleteFunc(slices.Clone(next.InSync), func(node string) bool { return node == n.cfg.Node })
	for _, node := range m.names {
		m.counted = append(m.counted, standby{node, Never})
	}
	m.applied = m.names
	if n.tenure.mode.lostOnce {
		m.forfeit() // the service has spoken since the record was written
	}
	n.tenure.mode = m
	n.write(record.Change{Term: next, Lock: record.TakeLock, Key: n.missingKey()})
}

// endFrozenAfterReboot ends a frozen term whose host has rebooted, and reports whether
// it did. The role was kept for this node, so its service gets time to start.
func (n *Node) endFrozenAfterReboot() bool {
	// The others hold back only for a node whose member key shows it ready.
	me := n.view.Member(n.cfg.Node)
	ready := n.health(AsActive) == record.Fit && n.linkUp() && me != nil && me.Active == record.Fit && me.Obstacle != record.LinkDown
	if n.view.Control.Freezes() {
		return false
	}
	if !ready && !n.dueOrWake(n.started+3*n.cfg.Deadman) {
		return false
	}
	n.endTerm(n.cfg.Node + " came back without the service that it had left frozen")
	n.etcd.pending.Term.Move = record.Move{To: n.cfg.Node, Why: "the role was kept for it"}
	return true
}
