// A successor takes a recorded gate to be shut as soon as the term is over. At the
// deadline the kernel sees to that. A node that ends its term sooner shuts the gate first.
//
// It keeps the gate in the record only on the kernel's word. A gate that has failed,
// or of which no word comes, is erased, and the successor then waits or fences as without one.

package core

import "baton/internal/record"

// gate is what the node knows of its gate, since the service was last promoted or demoted.
type gate struct {
	asked           uint64 // the ShutGate, or 0
	askAt, giveUpAt Time
	shut, failed    bool
}

// awaitGateForEnd reports whether the running term, which is this node's, may end before its deadline.
func (n *Node) awaitGateForEnd() bool {
	g, rec := &n.gate, n.view.Term
	if !rec.Fencing.Gate || n.stopped(rec.Holder.Instance) || g.shut || g.failed {
		return true
	}
	if !n.service.mayBeActive { // as it would learn from the fencing list, once the term has ended
		n.inherit()
		n.service.term = rec.Number
	}
	if t := n.tenure; t != nil {
		t.expired = true // so that the witnesses end the term, should the guard not answer
	}
	if g.asked == 0 {
		g.asked, g.askAt, g.giveUpAt = n.newID(), n.now, n.now+rec.Timings.LeaseTTL
	}
	if n.dueOrWake(g.askAt) { // a guard that is replaced forgets the question
		g.askAt = n.now + patience
		n.dueOrWake(g.askAt)
		n.emit(ShutGate{ID: g.asked})
	}
	return n.dueOrWake(g.giveUpAt)
}

// vouchForGate leaves the gate in a term that this node is ending only if no client can reach the service.
func (n *Node) vouchForGate(next *record.Term) {
	next.Fencing.Gate = next.Fencing.Gate && (n.gate.shut || n.stopped(next.Holder.Instance))
}

// restoreGate shuts again a gate that the others count on, and that a reboot or a firewall may have removed.
func (n *Node) restoreGate(me *record.Suspect) {
	if me.Fencing.Gate && n.tenure == nil {
		n.emit(ShutGate{ID: n.newID()})
	}
}

// gateIsOutdated reports whether the running term records a gate, though a reload has since added a disk that none can cover.
func (n *Node) gateIsOutdated() bool { return n.view.Term.Fencing.Gate && !n.cfg.Fencing.Gate }

// eraseUselessGate erases the gate from the running term if it has failed or is outdated, and reports whether it did.
func (n *Node) eraseUselessGate() bool {
	if failed := n.gate.failed && n.view.Term.Fencing.Gate; !failed && !n.gateIsOutdated() {
		return false
	}
	next := n.view.Term.Next()
	next.Fencing.Gate = false
	n.write(record.Change{Term: next})
	return true
}

func (e GateShut) apply(n *Node) {
	if g := &n.gate; e.ID == g.asked {
		g.shut = true
	}
}

func (e GateFailed) apply(n *Node) {
	t := n.tenure
	if !n.service.mayBeActive || t != nil && t.freeze.on {
		return // it is wanted lifted by now
	}
	n.gate.shut, n.gate.failed = false, true
	if n.cfg.Gated && t != nil && t.phase != retiring {
		n.membership.trouble = e.Why
		n.fail(e.Why) // clients are shut out, or else a successor would be misled
	}
}
