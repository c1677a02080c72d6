// The holder serves only until its deadline, and a passed deadline is final.
//
// The holder counts from when a request was sent, and takes a tenth off. Everyone
// else waits the whole span, from when a reply was received. So the deadline
// passes before anyone may end the term, however slow the network is.

package core

import (
	"slices"

	"baton/internal/record"
)

// deadlineWith returns how long the holder may serve if ws are the recorded witnesses.
func (t *tenure) deadlineWith(ws []record.Witness) Time {
	ttl := t.timings.LeaseTTL
	if len(ws) == 0 {
		return t.lockConfirmedAt + short(ttl)
	}
	var room [maxWitnesses]Time
	acked := room[:0]
	for i := range ws {
		acked = append(acked, t.beats.acked(ws[i].Instance))
	}
	slices.Sort(acked)
	// Ending the term takes n-q+1 withdrawals, so one of any q witnesses; or one
	// witness that has been silent for the whole lease.
	all, most := acked[0], acked[len(ws)-quorum(len(ws))]
	deadline := min(most+short(t.timings.FailoverTimeout), all+short(ttl))
	if t.timings.Grace != record.Unlimited {
		deadline = min(deadline, t.lockConfirmedAt+short(ttl+t.timings.Grace))
	}
	return deadline
}

// quorum is how many of n witnesses make a majority together with the holder.
func quorum(n int) int { return (n + 1) / 2 }

// moveDeadline recomputes the deadline. While a change of witnesses is
// unsettled either set may be the recorded one, so the earlier deadline holds.
func (n *Node) moveDeadline(t *tenure) {
	if t.expired {
		if n.etcd.awaitingGuard != 0 {
			n.settle() // it was never sent, and its confirmation may never come
		}
		return
	}
	if t.freeze.on {
		t.deadline = Never
		return
	}
	t.deadline = t.deadlineWith(t.beats.witnesses)
	if c := n.etcd.pending; c != nil && c.Term.IsHeld() {
		t.deadline = min(t.deadline, t.deadlineWith(c.Term.Witnesses))
	}
	if n.dueOrWake(t.deadline) {
		n.expire()
	}
}

// expire retires a holder whose deadline has passed. That is final.
func (n *Node) expire() {
	t := n.tenure
	if t == nil || t.expired || n.now < t.deadline {
		return
	}
	t.expired = true
	switch ws := t.beats.witnesses; {
	case len(ws) == 0:
		n.retire("its deadline passed: etcd did not confirm its lock in time")
	case t.timings.Grace != record.Unlimited && n.now >= t.lockConfirmedAt+short(t.timings.LeaseTTL+t.timings.Grace):
		n.retire("its deadline passed: etcd has been away for longer than outage_grace")
	default:
		n.retire("its deadline passed: its witnesses stopped answering, and it could not drop them in etcd")
	}
}

func (e GuardTripped) apply(n *Node) {
	if t := n.tenure; t != nil && e.Term >= t.firstNumber {
		t.expired = true
		n.retire(e.Why)
	}
}

// tellDeadline passes the deadline on, if it has moved or is to be confirmed.
func (n *Node) tellDeadline(confirm uint64) {
	var d SetDeadline
	if t := n.tenure; t != nil {
		d = SetDeadline{Term: t.number, Until: t.deadline, Frozen: t.freeze.on, LeftActive: t.phase < promoting && n.service.mayBeActive}
		if t.expired {
			d.Until = min(t.deadline, n.told.Until, n.now)
		}
	}
	if d != n.told || confirm != 0 {
		n.told, d.Confirm = d, confirm
		n.emit(d)
	}
}

func (e DeadlineSet) apply(n *Node) {
	if t := n.tenure; t != nil && t.freeze.on && t.freeze.confirm == e.ID {
		n.freezeAnswered(&t.freeze, e.CannotFreeze)
	}
	if n.etcd.awaitingGuard != e.ID {
		return
	}
	n.etcd.awaitingGuard = 0
	if t := n.tenure; t == nil || n.now > n.view.received+t.timings.FailoverTimeout/2 {
		n.settle() // never sent, and the read that it rests on is no longer fresh
	}
}
