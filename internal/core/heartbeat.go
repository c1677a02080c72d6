// The holder's side of the heartbeats. An answer moves the deadline only from
// when that heartbeat was sent, and only for a witness that the record names.
//
// A change of witnesses can shorten the deadline. So the guard learns of the
// shorter one before the write is sent, and both sets count until it is settled.

package core

import (
	"net/netip"
	"slices"

	"baton/internal/record"
	"baton/internal/sys/clock"
)

const (
	maxWitnesses    = 8
	beatsPerTimeout = 10
	missedToDrop    = 3
	// A member becomes a witness after this many acknowledgements in a row. One
	// that was dropped needs more, so that a bad link does not keep etcd busy.
	steadyFirst = 3
	steadyAgain = 10
)

// beats is the holder's side of the heartbeats.
type beats struct {
	generation uint64           // the last settled one
	witnesses  []record.Witness // likewise
	// firstTerm is the first that this instance sent heartbeats in. An answer for an
	// earlier one is to a predecessor, whose sequence numbers mean other times.
	firstTerm uint64
	seq       uint64
	next      Time
	sent      [64]Time // by seq
	standbys  []listener
}

// listener is a witness, or a member that may become one.
type listener struct {
	record.Peer
	address netip.AddrPort
	leaving bool
	dropped bool
	acked   Time // when the newest heartbeat that it acknowledged was sent
	seq     uint64
	streak  int
}

func (b *beats) listener(instance record.Instance) *listener {
	for i := range b.standbys {
		if b.standbys[i].Instance == instance {
			return &b.standbys[i]
		}
	}
	return nil
}

func (b *beats) acked(instance record.Instance) Time {
	if l := b.listener(instance); l != nil {
		return l.acked
	}
	return longAgo
}

// updateListeners updates the listeners from a new snapshot.
func (b *beats) updateListeners(n *Node) {
	b.standbys = slices.DeleteFunc(b.standbys, func(l listener) bool {
		m := n.view.Member(l.Node)
		proposed := n.etcd.pending != nil && hasWitness(n.etcd.pending.Term.Witnesses, l.Instance)
		gone := m == nil || m.Instance != l.Instance
		return gone && !hasWitness(b.witnesses, l.Instance) && !proposed
	})
	for i := range n.view.Members {
		m := &n.view.Members[i]
		if m.Node == n.cfg.Node || !m.Heartbeat.IsValid() {
			continue
		}
		if b.listener(m.Instance) == nil {
			b.standbys = append(b.standbys, listener{Peer: m.Peer, acked: longAgo})
		}
		l := b.listener(m.Instance)
		l.address, l.leaving = m.Heartbeat, m.Obstacle == record.Leaving
	}
}

func hasWitness(ws []record.Witness, instance record.Instance) bool {
	return slices.ContainsFunc(ws, func(w record.Witness) bool { return w.Instance == instance })
}

// sendHeartbeats runs from acquisition until the holder has demoted, so that a
// slow hook never looks like death. After that they could only delay a successor.
func (n *Node) sendHeartbeats(t *tenure) {
	b := &t.beats
	if !n.cfg.Heartbeat.IsValid() || len(b.standbys) == 0 || t.freeze.on || n.view.Term.Frozen || n.finished(t) || !n.dueOrWake(b.next) {
		return
	}
	b.seq++
	if b.firstTerm == 0 {
		b.firstTerm = t.number
	}
	b.sent[b.seq%uint64(len(b.sent))] = n.now
	b.next = clock.InStep(n.now, t.timings.FailoverTimeout/beatsPerTimeout)
	n.dueOrWake(b.next)
	for i := range b.standbys {
		l := &b.standbys[i]
		n.emit(SendHeartbeat{To: l.address, Beat: Beat{Term: t.number, Generation: b.generation, Seq: b.seq, Witness: l.Instance}})
	}
}

func (e Ack) apply(n *Node) {
	t := n.tenure
	if t == nil || e.Beat.Term < t.beats.firstTerm || e.Beat.Term > t.number {
		return
	}
	b, seq := &t.beats, e.Beat.Seq
	l := b.listener(e.Beat.Witness)
	if l == nil || seq <= l.seq || seq > b.seq || b.seq-seq >= uint64(len(b.sent)) {
		return
	}
	l.streak++
	if seq != l.seq+1 {
		l.streak = 1
	}
	l.seq, l.acked = seq, b.sent[seq%uint64(len(b.sent))]
}

// wanted reports whether l should be a witness. Misses are counted in
// heartbeats and not in time, so that the holder's own stall blames nobody.
func (b *beats) wanted(l *listener) bool {
	if l.leaving {
		return false
	}
	for i := range b.witnesses {
		if w := &b.witnesses[i]; w.Node == l.Node {
			// A restarted node waits until its earlier instance is dropped.
			return w.Instance == l.Instance && !w.Withdrawn && b.seq-l.seq <= missedToDrop
		}
	}
	steady := steadyFirst
	if l.dropped {
		steady = steadyAgain
	}
	return len(b.witnesses) < maxWitnesses && l.streak >= steady && b.seq-l.seq <= 1
}

// nextGeneration returns a copy of rec to write in its place. Its witnesses may
// acknowledge again, so no withdrawal may stand.
func nextGeneration(rec *record.Term) *record.Term {
	next := rec.Next()
	next.Generation++
	for i := range next.Witnesses {
		next.Witnesses[i].Withdrawn = false
	}
	return next
}

// changeWitnesses starts a change of the witness set if one is called for, and reports whether it did.
func (n *Node) changeWitnesses(t *tenure) bool {
	b := &t.beats
	differs := false
	for i := range b.standbys {
		l := &b.standbys[i]
		differs = differs || b.wanted(l) != hasWitness(b.witnesses, l.Instance)
	}
	if !differs {
		return false
	}
	// Only straight after a read, so that an outage leaves no change in flight
	// to hold the deadline down.
	if n.view.received != n.now {
		n.readSoon()
		return false
	}
	next := nextGeneration(n.view.Term)
	next.Witnesses = nil
	for i := range b.standbys {
		if l := &b.standbys[i]; b.wanted(l) && len(next.Witnesses) < maxWitnesses && next.Witness(l.Node) == nil {
			next.Witnesses = append(next.Witnesses, record.Witness{Peer: l.Peer, Address: l.address})
		} else if hasWitness(b.witnesses, l.Instance) {
			l.dropped, l.streak = true, 0
		}
	}
	if t.deadlineWith(next.Witnesses) < min(t.deadline, n.now+t.timings.FailoverTimeout/5) {
		return false // the new set would all but end the term
	}
	n.write(record.Change{Term: next, IfLockRev: n.view.Lock.Rev})
	// The new set may end the term sooner than the old, so the guard and the
	// kernel must know the shorter deadline before the write can commit.
	n.etcd.awaitingGuard = n.newID()
	n.moveDeadline(t)
	n.tellDeadline(n.etcd.awaitingGuard)
	return true
}
