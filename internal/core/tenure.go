package core

import (
	"slices"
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

// goodStart is how long a node must serve before its earlier failures are forgotten.
const goodStart = 30 * time.Second

// tenure is this instance's hold on a term, from acquisition until the record says it is over.
type tenure struct {
	number uint64
	// firstNumber differs from number once the term has been rewritten.
	firstNumber uint64
	timings     record.Timings
	phase       phase
	began       Time
	waiting     string

	deadline Time
	expired  bool
	proof    Time // when the last request that showed our lock and term was sent
	beats    beats

	addressFree bool // the predecessor's release spares us the probe
	vacantSince Time
	raised      bool
	proofs      []proof
	servingAt   Time
	gap         time.Duration
	mode        mode

	why       string // it is retiring
	retiredAt Time
}

// ownsRecord reports whether the record in view is a running term of this instance.
func (n *Node) ownsRecord() bool {
	return n.view.Term.IsHeld() && n.view.Term.Holder.Instance == n.cfg.Instance
}

// adopt brings the tenure in line with a new snapshot, whose request was sent at the given time.
func (n *Node) adopt(sent Time) {
	rec, t := n.view.Term, n.tenure
	if !n.ownsRecord() {
		if t != nil {
			t.expired = true
			n.retire(n.deposedBy(rec))
		}
		return
	}
	if t == nil {
		t = &tenure{
			number: rec.Number, firstNumber: rec.Number, timings: rec.Timings, began: n.now, proof: longAgo, deadline: longAgo,
			addressFree: n.election.addressFree, vacantSince: n.view.overSince,
		}
		n.tenure, n.election.since, n.service.reprieve = t, Never, 0
		n.become(RoleTakingOver, rec.Story.Began)
	}
	t.number, t.beats.generation, t.beats.witnesses = rec.Number, rec.Generation, rec.Witnesses
	if n.view.Locked() {
		t.proof = max(t.proof, sent)
	}
	t.beats.meet(n)
	n.countStandbys(t)
}

func (n *Node) deposedBy(rec *record.Term) string {
	if rec.Number == n.tenure.number {
		return "its term was ended: " + rec.Story.Ended
	}
	return termName(rec) + " has begun"
}

// hold does whatever the tenure calls for next.
func (n *Node) hold() {
	t := n.tenure
	if t == nil {
		return
	}
	n.moveDeadline(t)
	if why := n.mustRetire(); why != "" {
		n.retire(why)
	}
	if t.phase < serving {
		n.takeOver(t)
	}
	if t.phase == serving {
		n.serve(t)
	}
	if t.phase == retiring && !n.ownsRecord() {
		n.tenure = nil
		n.tellDeadline(0)
		return
	}
	n.sendHeartbeats(t)
	if n.settled() {
		n.keepRecord(t)
	}
	n.tellDeadline(0)
}

func (n *Node) mustRetire() string {
	switch active := &n.fitness.verdicts[AsActive]; {
	case n.tenure.phase == retiring:
		return ""
	case n.shutdown.asked:
		return "baton was told to stop"
	case !n.fitness.link.Up:
		return n.fitness.link.Why
	case active.state != record.Fit:
		return "it is no longer fit to be active: " + active.detail
	}
	return ""
}

// takeOver walks a new holder through to serving, as far as it can go now.
func (n *Node) takeOver(t *tenure) {
	if t.phase == fencing {
		if !n.proveStopped(t) || n.service.busy() || !n.addressFree(t) {
			return
		}
		t.phase = preparing
		n.presume(t)
	}
	if t.phase == preparing {
		reachable := n.cfg.AddressBeforeHook || !n.cfg.hasAddress()
		if reachable && !n.openToClients(t) {
			return
		}
		t.phase, t.waiting = promoting, "running become_active"
		s := &n.service
		s.dirty, s.term, s.failures = true, t.number, 0
		n.run(RunHook{Hook: BecomeActive, Reason: n.view.Term.Story.Began})
	}
	if t.phase == promoted && n.openToClients(t) {
		t.phase, t.servingAt = serving, n.now
		t.gap = max(n.now-n.election.lastServed, 0)
		n.membership.trouble = ""
		n.become(RoleActive, "the service is promoted")
		n.countStandbys(t)
	}
}

// openToClients raises the address, but only once the in-sync set is this node
// alone: the first write that a client makes leaves every other replica behind.
func (n *Node) openToClients(t *tenure) bool {
	if !n.aloneInSync() {
		t.waiting = "recording in etcd that the standbys are no longer in sync"
		if n.settled() && !n.view.regressed() {
			next := n.view.Term.Next()
			next.InSync = []string{n.cfg.Node}
			n.write(record.Change{Term: next})
		}
		return false
	}
	return n.raiseAddress()
}

func (n *Node) aloneInSync() bool {
	set := n.view.Term.InSync
	return len(set) == 1 && set[0] == n.cfg.Node
}

func (n *Node) promoted(failure string) {
	if failure != "" {
		n.fail(failure)
		return
	}
	n.tenure.phase = promoted
	n.emit(CheckHealth{})
}

func (n *Node) serve(t *tenure) {
	if n.election.failures > 0 && n.due(t.servingAt+goodStart) {
		n.election.failures = 0
	}
	n.setMode(t)
}

// fail gives the term up and backs off, so that others get their turn.
func (n *Node) fail(why string) {
	n.rest()
	n.retire(why)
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
	t.phase, t.why, t.retiredAt = retiring, why, n.now
	n.dropAddress()
	n.killHook()
	if n.service.reason = why; n.service.dirty && n.service.failures == 0 {
		n.become(RoleDemoting, why)
	} else {
		n.become(RoleStandby, why)
	}
}

// finished reports whether a retiring holder has done all it can locally.
func (n *Node) finished(t *tenure) bool {
	s := &n.service
	return t.phase == retiring && n.addressOff() && (s.dirty && s.failures > 0 || !s.dirty && !s.busy())
}

// keepRecord writes the one change of the term that matters most now, if any.
func (n *Node) keepRecord(t *tenure) {
	rec := n.view.Term
	switch {
	case n.finished(t):
		n.giveUp(t)
	case t.expired:
	case n.view.regressed():
		n.rewriteTerm()
	case !n.view.Locked() || n.view.Key == record.Key{}:
		// The term is rewritten too, which restarts the count of everyone who saw the lock absent.
		// One of them may have set out to end it, and will never acknowledge this generation again.
		n.write(record.Change{Term: nextGeneration(rec), Lock: record.TakeLock, Key: n.missingKey()})
	case n.changeWitnesses(t):
	case t.phase == serving:
		n.recordService(t)
	}
}

// recordService writes that the node serves, and with which standbys.
func (n *Node) recordService(t *tenure) {
	rec := n.view.Term
	inSync, clustered := t.mode.inSync(n.cfg.Node, rec)
	if rec.Serving && rec.Clustered == clustered && slices.Equal(rec.InSync, inSync) {
		return
	}
	next := rec.Next()
	next.InSync, next.Clustered = inSync, clustered
	if !rec.Serving {
		next.Serving, next.Story.Served, next.Story.Gap = true, true, t.gap
		next.Clear(n.cfg.Node) // this term's own entry will stand for it, should it end badly
		t.recordProofs(next)
	}
	n.write(record.Change{Term: next})
}

// giveUp writes the end of the node's own term.
func (n *Node) giveUp(t *tenure) {
	next := n.view.Term.Next()
	t.recordProofs(next)
	if n.service.dirty {
		next.End(t.why + "; then " + n.membership.trouble)
		next.Suspect(n.cfg.Node).DemotionFailed = true
	} else {
		next.Release(t.why)
		next.AddressFree = t.raised
		if me := next.Suspect(n.cfg.Node); me != nil && n.stopped(me.Instance) {
			next.Clear(n.cfg.Node)
		}
	}
	n.write(record.Change{Term: next, Lock: record.DropLock})
}
