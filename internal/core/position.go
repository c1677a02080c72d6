// Among equal candidates, the one that has replicated furthest asks first.
//
// A position counts only for the election that it was taken for. A silent peer is
// waited for only briefly, since rank bears on neither promise.

package core

import (
	"time"

	"baton/internal/record"
)

// positionWait bounds how long an election waits for replication positions.
const positionWait = time.Second

// electing returns the number of the next term.
func electing(s *record.Snapshot) uint64 {
	if s.Term == nil {
		return 1
	}
	return s.Term.Number + 1
}

// comparePosition puts the higher position first, and any before none.
func comparePosition(s *record.Snapshot, a, b *record.Member) int {
	known := func(m *record.Member) bool { return m.Position.Known && m.Position.Term == electing(s) }
	if known(a) && known(b) {
		return b.Position.Value.Compare(a.Position.Value)
	}
	return compareBool(!known(a), !known(b))
}

func (e Positioned) apply(n *Node) {
	if e.Position.Term != n.election.asked {
		return
	}
	n.election.position = e.Position
	if e.Err != nil {
		n.warn(e.Err.Error())
	}
}

// awaitPositions reports whether every position that could decide the election
// is in, or has been waited for long enough. It also returns how much of the
// election that took, so that holding back counts from there.
func (n *Node) awaitPositions(me *record.Member) (time.Duration, bool) {
	s, e := &n.view.Snapshot, &n.election
	if !me.HasPosition || s.Term.Heir() == me.Node {
		return 0, true
	}
	term, rivals, complete := electing(s), false, true
	for i := range s.Members {
		if m := &s.Members[i]; m.Node != me.Node && m.HasPosition && m.Priority == me.Priority &&
			hadItsTurn(s.Term, m) == hadItsTurn(s.Term, me) && Obstacle(s, m) == "" {
			rivals, complete = true, complete && m.Position.Term == term
		}
	}
	if !rivals {
		return 0, true
	}
	if e.asked != term {
		e.asked, e.position, e.positionsAt = term, record.Position{}, Never
		n.emit(AskPosition{Term: term})
	}
	allIn := complete && e.position.Term == term
	if allIn || n.dueOrWake(e.since+positionWait) {
		e.positionsAt = min(e.positionsAt, n.now)
	}
	return max(e.positionsAt-e.since, 0), e.positionsAt != Never
}
