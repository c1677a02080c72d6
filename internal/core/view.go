// A node decides only on the newest snapshot that it has had, and counts every wait from when it received one.
//
// What a snapshot shows was already true before it arrived. So a wait that is counted
// this way can only be too long.

package core

import (
	"slices"

	"baton/internal/record"
)

// view is the records as the node last saw them, and since when.
type view struct {
	// Snapshot is what decisions rest on. It is actual, except after etcd has
	// lost the term: then it keeps the remembered record, with no lock.
	record.Snapshot
	actual         *record.Snapshot
	sent, received Time

	unchangedSince Time // the term's revision and the lock's presence
	unlockedSince  Time // Never while the lock is there
	overSince      Time // when this term was first seen to be over
	regressedSince Time // Never unless etcd's record is older than the remembered one
	// steadySince is since when reads have shown the older record under one leader of etcd, with no failure.
	steadySince Time
	// doubted is the term during which etcd last lost the record.
	doubted      uint64
	suspectsSeen []firstSeen
	lastKnownKey record.Key // which outlasts a wipe
}

// firstSeen is when an entry of the Unproven list was first seen. Its holder's
// deadline had passed by then, so waits for it count from there.
type firstSeen struct {
	node string
	term uint64
	at   Time
}

func (v *view) regressed() bool { return v.regressedSince != Never }

// applySnapshot adopts a snapshot from a request that was sent at the given time.
func (n *Node) applySnapshot(s *record.Snapshot, sent Time) {
	v := &n.view
	// Replies overtake each other, and revisions order them. But a request sent
	// after the last reply came is newer whatever its revision, and one sent
	// before a wipe was noticed may carry a revision from before the wipe.
	fromBeforeAWipe := v.regressed() && sent < v.regressedSince
	older := s.Revision < v.Revision || fromBeforeAWipe
	if v.actual != nil && sent < v.received && older {
		return
	}
	old, first := v.Snapshot, v.actual == nil
	if first || s.Revision != old.Revision || sent > v.sent {
		v.sent = sent
	}
	v.Snapshot, v.actual, v.received = *s, s, n.now
	// etcd renews every lease at an election, and at a restore, which may end on the raft term that it began on.
	renewed := s.RaftTerm != old.RaftTerm || s.Revision < old.Revision
	if renewed || v.steadySince == Never {
		v.steadySince = n.now
	}
	n.noteRegression(&old)

	locked := v.Locked()
	if first || v.TermRev != old.TermRev || locked != old.Locked() {
		v.unchangedSince = n.now
	}
	if locked || !v.Term.IsHeld() {
		v.unlockedSince = Never
	} else if v.unlockedSince == Never || old.Term.Number != v.Term.Number || old.Term.Generation != v.Term.Generation {
		v.unlockedSince = n.now // a new generation takes the lock, which was thus back between two reads
	}
	over := v.Term != nil && !v.Term.IsHeld()
	overAlready := over && old.Term != nil && !old.Term.IsHeld() && old.Term.Number == v.Term.Number
	if over && !overAlready {
		v.overSince = n.now
	}
	if s.Key != (record.Key{}) && s.Key != v.lastKnownKey {
		v.lastKnownKey = s.Key
		n.emit(SetKey{Key: s.Key})
	}
	if renewed {
		n.membership.contested = Never
	}
	if c := n.etcd.pending; c != nil && !c.Possible(s) {
		n.settle()
	}
	n.noteSuspects()
	n.noteService(&old)
	n.noteMemberKey()
	n.updateTenure(sent)
}

func (n *Node) noteSuspects() {
	v := &n.view
	if v.Term == nil || len(v.Term.Unproven) == 0 {
		v.suspectsSeen = v.suspectsSeen[:0]
		return
	}
	seen := make([]firstSeen, len(v.Term.Unproven))
	for i, s := range v.Term.Unproven {
		seen[i] = firstSeen{s.Node, s.Term, min(v.firstSeenAt(s), n.now)}
	}
	v.suspectsSeen = seen
}

func (v *view) firstSeenAt(s record.Suspect) Time {
	i := slices.IndexFunc(v.suspectsSeen, func(x firstSeen) bool { return x.node == s.Node && x.term == s.Term })
	if i < 0 {
		return Never
	}
	return v.suspectsSeen[i].at
}
