// A standby's side of the heartbeats. Each answer promises not to withdraw for
// failover_timeout, nor to end the term alone for lease_ttl.
//
// The holder's deadline rests on those promises. So a witness stops answering
// before it sends any write that would break one, since that write may commit at any time.

package core

import (
	"fmt"

	"baton/internal/record"
)

// witness is what a standby has promised.
type witness struct {
	// lastAck starts at the instance's start: its predecessor may have
	// acknowledged right up to then.
	lastAck Time
	newest  Beat // older ones are replays
	// refused is the newest generation that this node has resolved never to
	// acknowledge again, because a write that it sent may yet end that generation.
	refused Beat
}

func (w *witness) forget() { w.newest, w.refused = Beat{}, Beat{} }

func (e Heartbeat) apply(n *Node) {
	w, v, b := &n.witness, &n.view, e.Beat
	switch {
	case b.Witness != n.cfg.Instance:
	case b.Term < w.newest.Term, b.Term == w.newest.Term && b.Seq <= w.newest.Seq:
	case b.Term < w.refused.Term, b.Term == w.refused.Term && b.Generation <= w.refused.Generation:
	case v.Term != nil && b.Term < v.Term.Number:
	case v.Term != nil && b.Term == v.Term.Number && !v.Term.IsHeld():
	case v.Term != nil && b.Term == v.Term.Number && n.lockLongGone():
	default:
		w.lastAck, w.newest = n.now, b
		n.emit(SendAck{To: e.From, Beat: b})
	}
}

// lockLongGone reports whether reads have shown the lock absent for a whole
// lease. etcd works, then, and the holder alone has lost it: it should not go on.
func (n *Node) lockLongGone() bool {
	v := &n.view
	return v.unlockedSince != Never && v.sent >= v.unlockedSince+v.Term.Timings.LeaseTTL
}

// isWitness reports whether the holder counts on this instance.
func (n *Node) isWitness() bool {
	return n.view.Term.IsHeld() && !n.view.Term.Frozen && hasWitness(n.view.Term.Witnesses, n.cfg.Instance)
}

// speaksAsWitness reports whether the record has a witness that this instance
// may withdraw: itself, or an earlier instance whose place it has taken.
func (n *Node) speaksAsWitness() bool {
	w := n.view.Term.Witness(n.cfg.Node)
	if w == nil || n.view.Term.Frozen {
		return false
	}
	return w.Instance == n.cfg.Instance || n.membership.joined
}

// withdraw tells the record that the holder has fallen silent, and ends the
// term if that is enough. It reports whether it wrote.
func (n *Node) withdraw() bool {
	rec, silentSince := n.view.Term, n.witness.lastAck
	if !n.speaksAsWitness() {
		return false
	}
	wait := rec.Timings.FailoverTimeout
	if rec.Witness(n.cfg.Node).Withdrawn || n.view.doubted == rec.Number {
		wait = rec.Timings.LeaseTTL
	}
	if !n.dueOrWake(silentSince + wait) {
		return false
	}
	next := rec.Next()
	next.Witness(n.cfg.Node).Withdrawn = true
	withdrawn := 0
	for _, w := range next.Witnesses {
		if w.Withdrawn {
			withdrawn++
		}
	}
	count := len(next.Witnesses)
	switch {
	case withdrawn >= count-quorum(count)+1:
		n.endTerm(fmt.Sprintf("its witnesses heard nothing from %s for %v", rec.Holder.Node, rec.Timings.FailoverTimeout))
	case n.now >= silentSince+rec.Timings.LeaseTTL:
		n.endTerm(fmt.Sprintf("witness %s heard nothing from %s for %v", n.cfg.Node, rec.Holder.Node, rec.Timings.LeaseTTL))
	default:
		n.stopAnswering(rec)
		n.write(record.Change{Term: next})
	}
	return true
}

// stopAnswering comes before every write that withdraws or ends. The write may commit
// at any later time, so an acknowledgement after it would be a false promise.
func (n *Node) stopAnswering(rec *record.Term) {
	n.witness.refused = Beat{Term: rec.Number, Generation: rec.Generation}
}
