// The holder keeps the record true, one write at a time and the most urgent first.
//
// It writes the end of its term only when the address is off and the demotion has
// ended. A release is therefore a proof, and spares the successor every wait.

package core

import (
	"slices"

	"baton/internal/record"
)

// keepRecord writes the one change of the term that matters most now, if any.
func (n *Node) keepRecord(t *tenure) {
	rec := n.view.Term
	switch {
	case n.finished(t) && n.dueOrWake(t.fedUntil) && n.awaitGateForEnd():
		n.recordEnd(t)
	case t.expired:
	case !n.ownsRecord():
		n.claimFrozen()
	case n.view.regressed():
		n.rewriteTerm()
	case !n.view.Locked() || n.view.Key == record.Key{}:
		// The term is rewritten too, which restarts the count of everyone who saw the lock absent.
		// One of them may have set out to end it, and will never acknowledge this generation again.
		n.write(record.Change{Term: nextGeneration(rec), Lock: record.TakeLock, Key: n.missingKey()})
	case rec.Frozen:
	case n.eraseUselessGate():
	case n.changeWitnesses(t):
	case t.phase != retiring && n.recordWait():
	case t.phase != serving:
	case n.recordService(t):
	case rec.Needs != n.cfg.Needs:
		next := nextGeneration(rec)
		next.Needs = n.cfg.Needs
		n.write(record.Change{Term: next, Lock: record.TakeLock}) // the pool's records are written with the lock
	case n.wantsFrozen():
		n.recordFrozen(t)
	default:
		n.planMove(t)
	}
}

// recordService writes that the node serves, and with which standbys.
func (n *Node) recordService(t *tenure) bool {
	rec := n.view.Term
	inSync, failures, flaps := n.inSync(&t.mode), rec.Failures, rec.Flaps
	if t.recovery.started {
		failures = 0
	}
	if rec.Flapping() && n.outlivedFlaps(t) {
		flaps = 0
	}
	clustered, hook, addresses := len(inSync) > 1, t.mode.earnedBy, n.address.inForce
	if !clustered {
		hook = ""
	}
	sameMode := rec.Clustered == clustered && slices.Equal(rec.InSync, inSync) && rec.ClusterHook == hook
	if rec.Serving && sameMode && rec.Failures == failures && rec.Flaps == flaps && rec.Addresses == addresses {
		return false
	}
	next := rec.Next()
	next.InSync, next.Clustered, next.ClusterHook = inSync, clustered, hook
	next.Failures, next.Flaps, next.Addresses = failures, flaps, addresses
	if flaps == 0 {
		next.Tried = nil
	}
	if !rec.Serving {
		next.Serving, next.Story.Served, next.Story.Gap = true, true, t.gap
		next.Clear(n.cfg.Node) // this term's own entry will stand for it, should it end badly
		t.recordProofs(next)
	}
	n.write(record.Change{Term: next})
	return true
}

// recordEnd writes the end of the node's own term.
func (n *Node) recordEnd(t *tenure) {
	next := n.view.Term.Next()
	t.recordProofs(next)
	n.countFailure(t, next)
	next.FirstStart = next.FirstStart && !t.admission.admitted
	if t.move.To != "" {
		next.Move = t.move
	}
	if n.service.mayBeActive {
		n.vouchForGate(next)
		next.End(t.why + "; then " + n.membership.trouble)
		next.Suspect(n.cfg.Node).DemotionFailed = true
	} else {
		next.Release(t.why)
		if t.raised {
			recordFreed(next, n.address.inForce, n.view.Members)
		}
		if me := next.Suspect(n.cfg.Node); me != nil && n.stopped(me.Instance) {
			next.Clear(n.cfg.Node)
		}
	}
	n.countFlap(t, next)
	n.write(record.Change{Term: next, Lock: record.DropLock})
}
