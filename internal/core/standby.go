// A standby ends another's term only when that holder's deadline has certainly passed.
//
// With no witnesses that takes a whole lease without the lock, since the holder's
// deadline cannot move without it. Ending a term proves nothing about the service,
// so the holder goes on the fencing list.

package core

import (
	"fmt"

	"baton/internal/record"
)

// stepStandby is what a node without a term does: end a term whose holder is gone,
// keep its own entry on the fencing list true, and stand for the next term.
func (n *Node) stepStandby() {
	rec := n.view.Term
	if rec.IsHeld() || n.view.regressed() {
		n.election.since = Never
	}
	if rec.IsHeld() {
		if rec.Serving {
			n.election.position = record.Position{}
		}
		if since := n.view.unlockedSince; since != Never {
			n.awaitReadAt(since + rec.Timings.LeaseTTL) // for lockLongGone
		}
	}
	switch {
	case !n.settled():
	case n.view.regressed():
		n.restoreTerm()
	case n.awaitsMemories():
	case rec.IsHeld() && n.endIfHolderGone():
	case n.updateOwnSuspect():
	case !rec.IsHeld() && !n.giveUpIfNoRoom():
		n.campaign()
	}
}

// endIfHolderGone tries each way to end the running term, and reports whether one of them wrote.
func (n *Node) endIfHolderGone() bool {
	return n.endPredecessorsTerm() || n.withdraw() || n.endIfLockGone()
}

// endPredecessorsTerm ends the term of an earlier instance on this node. The host lock
// proves that instance dead, and the member key that no namesake is alive.
func (n *Node) endPredecessorsTerm() bool {
	if n.view.Term.Holder.Node != n.cfg.Node || !n.membership.joined || !n.addressOff() {
		return false
	}
	if n.view.Term.Frozen {
		return n.endFrozenAfterReboot()
	}
	// An address that the settings have lost is left to the kernel, whose lifetime runs from the old deadline.
	if n.mayHaveStrayAddress() && !n.dueOrWake(n.started+n.view.Term.Timings.LeaseTTL) {
		return false
	}
	if !n.awaitGateForEnd() {
		return false
	}
	n.endTerm("baton restarted on " + n.cfg.Node)
	return true
}

// lockGoneAt returns when any member may end the term for want of a lock. A
// missing lock alone proves nothing, since a lease can vanish early; but the
// holder's deadline cannot move without the lock, and taking it again changes the record.
func (n *Node) lockGoneAt() Time {
	v := &n.view
	timings := v.Term.Timings
	switch {
	case v.Locked() || v.Term.Frozen:
		return Never
	case len(v.Term.Witnesses) == 0:
		return v.unchangedSince + timings.LeaseTTL
	case timings.Grace == record.Unlimited:
		return Never // the holder and its witnesses may be alive, and only cut off from etcd
	}
	return v.unchangedSince + timings.LeaseTTL + timings.Grace
}

func (n *Node) endIfLockGone() bool {
	at := n.lockGoneAt()
	if !n.dueOrWake(at) {
		return false
	}
	n.endTerm(fmt.Sprintf("%s's lock was gone for %v", n.view.Term.Holder.Node, at-n.view.unchangedSince))
	return true
}

func (n *Node) endTerm(why string) {
	n.stopAnswering(n.view.Term)
	next := n.view.Term.Next()
	if next.Holder.Node == n.cfg.Node {
		next.Fencing.Wait = max(next.Fencing.Wait, n.demotion.wait) // it is this instance's hook that will demote
		n.vouchForGate(next)
	}
	next.End(why)
	n.write(record.Change{Term: next, Lock: record.DropLock})
}

// endIsNear reports whether the running term looks about to be ended.
func (n *Node) endIsNear() bool {
	rec := n.view.Term
	timeout := rec.Timings.FailoverTimeout
	if n.speaksAsWitness() && n.dueOrWake(n.witness.lastAck+timeout-n.probeLead()) {
		// If that does not end it within the lease, etcd is out of reach and probing is in vain.
		return !n.dueOrWake(n.witness.lastAck + rec.Timings.LeaseTTL + timeout)
	}
	at := n.lockGoneAt()
	return at != Never && n.dueOrWake(at-n.probeLead()) && !n.dueOrWake(at+timeout)
}

// noteService keeps track of when the service was last known to be served, for the history.
func (n *Node) noteService(old *record.Snapshot) {
	was, is := old.Active() != "", n.view.Active() != ""
	switch {
	case is:
		n.election.lastServed = Never
	case was && n.tenure == nil:
		n.election.lastServed = n.now
		if n.view.Term.State == record.Released {
			break
		}
		if hasWitness(old.Term.Witnesses, n.cfg.Instance) {
			n.election.lastServed = n.witness.lastAck
		} else if n.view.Term.IsHeld() {
			n.election.lastServed -= old.Term.Timings.LeaseTTL // about when it last renewed its lease
		}
	}
}
