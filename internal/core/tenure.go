// A holder retires when its deadline passes, when it is unfit or has lost its link, or when it is told to.
//
// Retiring takes the address off and stops the running hook at once. It never waits
// for etcd, since it must also work on a host that is cut off. It cannot be undone:
// serving again takes a new term.

package core

import (
	"time"

	"baton/internal/record"
)

// phase is how far a tenure has come. It only moves forward.
type phase uint8

const (
	fencing   phase = iota // proving earlier holders stopped, and probing
	preparing              // what must come before become_active
	promoting              // become_active runs
	promoted               // what must come after it
	serving
	retiring
)

// tenure is this instance's hold on a term, from acquisition until the record says it is over.
type tenure struct {
	number uint64
	// firstNumber differs from number once the term has been rewritten.
	firstNumber uint64
	timings     record.Timings
	phase       phase
	part        Part // of the promotion, the latest to begin
	began       Time
	waiting     obstruction

	deadline        Time
	expired         bool
	lockConfirmedAt Time // when the last request that showed our lock and term was sent
	beats           beats

	freed       record.Addresses // the predecessor's release spares us the probe for these
	vacantSince Time
	linger      time.Duration // how long after that an earlier holder's kernel may keep an address
	raised      bool
	// closed: clients are kept away from a restarted service, which may have forgotten its standbys.
	closed       bool
	servingSince Time
	fenceProofs  []fenceProof
	gap          time.Duration
	mode         mode
	recovery     recovery
	room         room
	admission    admission
	failback     failback
	freeze       freeze

	why       string      // it is retiring
	move      record.Move // its wish for the next term
	failed    bool        // it counts toward max_relocate
	retiredAt Time
	// fedUntil is how long a guard that has gone quiet may feed the watchdog. A successor counts from the term's end, so that must come later.
	fedUntil Time
}

// obstruction is what holds up a takeover, and the node to be proven stopped if that is what it is.
type obstruction struct{ text, node string }

// ownsRecord reports whether the record in view is a running term of this instance.
func (n *Node) ownsRecord() bool {
	return n.view.Term.IsHeld() && n.view.Term.Holder.Instance == n.cfg.Instance
}

// updateTenure brings the tenure in line with a new snapshot, whose request was sent at the given time.
func (n *Node) updateTenure(sent Time) {
	rec, t := n.view.Term, n.tenure
	if !n.ownsRecord() {
		if t != nil && !n.isHeirTo(rec) {
			t.expired = true
			n.retire(n.deposedBy(rec))
		}
		return
	}
	if t == nil {
		t = &tenure{
			number: rec.Number, firstNumber: rec.Number, timings: rec.Timings, began: n.now, lockConfirmedAt: longAgo, deadline: longAgo,
			freed: n.election.freed, linger: n.election.linger, vacantSince: n.view.overSince,
		}
		n.tenure, n.election.since, n.election.position, n.service.demoteAfter = t, Never, record.Position{}, 0
		n.become(RoleTakingOver, rec.Story.Began)
	}
	if n.service.term == t.number { // a thaw or a rewrite renumbers the term that the service is active in
		n.service.term = rec.Number
	}
	t.number, t.beats.generation, t.beats.witnesses = rec.Number, rec.Generation, rec.Witnesses
	if rec.Frozen {
		t.beats.witnesses = nil // none of them can end it, and the term that follows has none
	}
	if n.view.Locked() {
		t.lockConfirmedAt = max(t.lockConfirmedAt, sent)
	}
	t.beats.updateListeners(n)
	n.countStandbys(t)
}

func (n *Node) deposedBy(rec *record.Term) string {
	if rec == nil {
		return "etcd has no record of its term"
	}
	if rec.Number == n.tenure.number {
		return "its term was ended: " + rec.Story.Ended
	}
	return termName(rec) + " has begun"
}

// stepHolder does whatever the tenure calls for next.
func (n *Node) stepHolder() {
	t := n.tenure
	if t == nil {
		return
	}
	n.steerFreeze(t)
	n.moveDeadline(t)
	n.retireIfDue(t)
	if t.phase < serving {
		n.takeOver(t)
	}
	if t.phase == serving && !t.freeze.on {
		n.serve(t)
	}
	if t.phase == serving && !t.closed {
		n.raiseAddress()
	}
	if t.phase == retiring && !n.ownsRecord() {
		n.tenure = nil
		n.deferReads()
		n.tellDeadline(0)
		return
	}
	n.sendHeartbeats(t)
	if n.settled() {
		n.keepRecord(t)
	}
	n.tellDeadline(0)
}

// retireIfDue goes through the reasons to retire, other than the deadline. The earlier ones overrule the later.
func (n *Node) retireIfDue(t *tenure) {
	control, unfit := &n.view.Control, n.health(AsActive) != record.Fit
	handsOff := control.Freezes() || control.Drains(n.cfg.Node)
	onlyFences := t.phase == fencing && control.State == record.Stopped
	switch {
	case n.cannotLeaveFrozen(&t.freeze):
		n.retire("baton was told to stop, and could not leave the term frozen: " + t.freeze.refused)
	case t.phase == retiring || t.freeze.on:
	case n.shutdown.asked && !n.migrating() && !n.freezingToLeave():
		n.retire("baton was told to stop")
	case t.phase == serving && n.wantsFrozen(): // hands off from the moment that it is asked for
	case n.linkLost(t):
		n.retire(n.fitness.link.Why)
	case t.phase == fencing && handsOff:
		n.retire("the operator stepped in before it had promoted")
	case control.Stops() && !onlyFences:
		t.move = record.Move{To: n.cfg.Node, Why: "it was the last to hold the role"}
		n.retire("the service was set to " + string(control.State))
	case unfit && !n.mayRecover(t) && n.awaitRelief(t):
		n.retireUnfit(t)
	default:
		if unfit {
			t.recovery.fitSince = Never
		}
		if why := n.reasonToHandOver(t); why != "" {
			n.retire(why)
		}
	}
}

func (n *Node) serve(t *tenure) {
	if !n.wantsFrozen() && !n.view.Term.Frozen {
		n.restartIfUnfit(t)
		n.setMode(t)
	}
	n.reopen(t)
}

// fail gives the term up and backs off, so that others get their turn.
func (n *Node) fail(why string) {
	n.backOff()
	n.retire(why)
}

// failToStart is a failure of the service itself, which counts toward max_relocate.
func (n *Node) failToStart(why string) {
	n.tenure.failed = true
	n.fail(why)
}

// retire takes the address off and kills the running hook; demote does the
// rest. Nothing here waits for etcd.
func (n *Node) retire(why string) {
	t := n.tenure
	if t == nil || t.phase == retiring {
		return
	}
	if t.phase == serving {
		n.election.lastServed = n.now
	}
	t.phase, t.why, t.retiredAt, t.freeze, t.closed = retiring, why, n.now, freeze{}, false
	if n.etcd.awaitingGuard != 0 {
		n.settle() // it was never sent, and the guard confirms no thaw of a term that is ending
	}
	n.dropAddress()
	n.killHook()
	n.service.reason = why
	if n.service.mayBeActive && n.service.failures == 0 {
		n.become(RoleDemoting, why)
	} else {
		n.become(RoleStandby, why)
	}
}

// finished reports whether a retiring holder has done all it can locally.
func (n *Node) finished(t *tenure) bool {
	s := &n.service
	stopped := !s.mayBeActive && !s.awaited()
	failed := s.mayBeActive && s.failures > 0
	over := stopped || failed
	return t.phase == retiring && n.addressOff() && over
}
