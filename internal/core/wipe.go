// A wiped or restored etcd breaks the assumption that no acknowledged write is
// lost. The nodes' memories are then the best record there is, and the holder's
// is the best of those, so it writes first and the others hold back.
//
// A node never acts on a record that is older than one that it has seen. So term
// numbers keep growing, and the last holder is the one that gets fenced.

package core

import "baton/internal/record"

// noteRegression keeps the remembered record in view if etcd's is older.
func (n *Node) noteRegression(old *record.Snapshot) {
	v, remembered := &n.view, old.Term
	if !v.Term.Before(remembered) {
		v.regressedSince = Never
		if remembered != nil && v.Term.Number == remembered.Number && v.Term.Holder != remembered.Holder {
			n.witness.forget() // a holder that started afresh has reused the number
		}
		return
	}
	if !v.regressed() {
		v.regressedSince, v.steadySince = n.now, n.now
		n.warn("etcd has lost the record of " + termName(remembered) + ": it was wiped or restored from a backup")
	}
	// A restored lock dies with its lease. One that outlives that belongs to a
	// live holder that started afresh, and the memory is what is out of date.
	// etcd renews every lease when it restarts or elects a leader, so the count starts again then.
	// Not so if it is the holder that we saw freeze: it keeps its lease, and has no deadline.
	stillFrozen := remembered.Frozen && v.Term != nil && v.Term.Holder == remembered.Holder
	if n.tenure == nil && !stillFrozen && n.lockMayBeLive() && v.sent >= v.steadySince+n.leaseLife(v.Term.Timings)+n.cfg.Timings.LeaseTTL {
		v.regressedSince = Never
		n.witness.forget()
		return
	}
	// An operator who recovers etcd with a pause doubts the nodes' memories too.
	pausedByRecovery := v.Term != nil && v.Term.Recovered && v.Control.Paused
	v.Term, v.Control, v.Lock, v.doubted = remembered, old.Control, record.Lock{}, remembered.Number
	v.Control.Paused = v.Control.Paused || pausedByRecovery
}

// lockMayBeLive reports whether etcd has a lock that somebody may be serving under. A backup
// can bring back this instance's own, on a lease that it still renews, long after it let go.
func (n *Node) lockMayBeLive() bool {
	s := n.view.actual
	return s.Locked() && s.Term.Holder.Instance != n.cfg.Instance
}

// leaseLife is the longest that a dead node's lease lasts under one leader of etcd. etcd
// may have granted it more than it recorded, but no more than this node's own.
func (n *Node) leaseLife(recorded record.Timings) Time {
	return max(recorded.LeaseLife(), n.cfg.Timings.LeaseLife())
}

// rewriteTerm is the holder's answer: the same tenure under a higher number.
func (n *Node) rewriteTerm() {
	lost := *n.view.Term
	lost.Story.Ended = "etcd lost its record"
	next := nextGeneration(n.view.Term)
	next.Number, next.Writes = next.Number+1, 0
	next.Story = record.Story{
		Previous: n.cfg.Node, Served: next.Serving, Rewritten: true,
		Began: "etcd was wiped or restored, and the holder wrote its term again",
	}
	n.write(record.Change{Term: next, Lock: record.TakeLock, Key: n.missingKey(), Control: n.rememberedControl(), Archive: &lost})
}

// restoreTerm is every other member's answer, once the holder has had its
// chance. With the record back, the usual rules end the term and list its holder.
func (n *Node) restoreTerm() {
	v := &n.view
	if n.awaitReadAt(v.regressedSince+v.Term.Timings.LeaseTTL) && !n.lockMayBeLive() {
		n.write(record.Change{Term: v.Term, Lock: record.DropLock, Key: n.missingKey(), Control: n.rememberedControl()})
	}
}

// awaitsMemories holds a standby back from a recovered record, which may be out of date. A node that
// remembers a later one writes that back within L, and this node may have no memory of its own.
func (n *Node) awaitsMemories() bool {
	rec := n.view.Term
	return rec != nil && rec.Recovered && !n.awaitReadAt(n.view.unchangedSince+2*rec.Timings.LeaseTTL)
}

// rememberedControl keeps a pause or a maintenance from being lost with the term.
func (n *Node) rememberedControl() *record.Control {
	control := n.view.Control
	control.Format = record.Format
	return &control
}

// missingKey returns the heartbeat key to write if etcd has none: the one in
// use if there is one, so that no heartbeat is lost.
func (n *Node) missingKey() record.Key {
	switch none := (record.Key{}); {
	case n.view.Key != none:
		return none
	case n.view.lastKnownKey != none:
		return n.view.lastKnownKey
	}
	return n.cfg.FreshKey
}
