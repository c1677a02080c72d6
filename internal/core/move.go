// Every planned move, the holder's own too, is first written into the term. That
// proves that etcd takes writes before the holder gives anything up.
//
// The holder checks the target again at the last moment. After that a move is an
// ordinary release and an ordinary takeover, with all their safeguards.

package core

import (
	"cmp"
	"slices"

	"baton/internal/record"
)

// Refusal returns why the role should not be moved to m on purpose, or "". A
// planned move must lose no writes, so it needs m in sync whatever its takeover rule.
func Refusal(s *record.Snapshot, m *record.Member, force bool) record.Obstacle {
	lenient := *m
	lenient.Takeover = record.TakeoverAny
	if force {
		lenient.Async, lenient.Copy.InDoubt = false, false
	}
	if obstacle := hindrance(s, &lenient); obstacle != "" || force || s.Term.IsInSync(m.Node) {
		return obstacle
	}
	return record.OutOfSync
}

// Successor returns the best node to hand the running term to, or nil.
func Successor(s *record.Snapshot, force bool) *record.Member {
	return best(s, func(m *record.Member) bool { return Refusal(s, m, force) == "" })
}

// best returns the highest-ranked member, other than the holder, that accept takes.
func best(s *record.Snapshot, accept func(*record.Member) bool) *record.Member {
	var found *record.Member
	for i := range s.Members {
		m := &s.Members[i]
		if m.Node == s.Term.Holder.Node || !accept(m) {
			continue
		}
		if found == nil || compareRank(s, m, found) < 0 {
			found = m
		}
	}
	return found
}

// Relief returns who takes over from a holder that has to go: the best node in
// sync, or else any that a failover would choose. It is nil if there is none.
func Relief(s *record.Snapshot) *record.Member {
	if m := Successor(s, false); m != nil {
		return m
	}
	return best(s, func(m *record.Member) bool { return Obstacle(s, m) == "" })
}

func (n *Node) moveStands() bool {
	move := n.view.Term.Move
	m := n.view.Member(move.To)
	return m != nil && move.To != n.cfg.Node && Refusal(&n.view.Snapshot, m, move.Force) == ""
}

// reasonToHandOver returns why the holder hands over now, or "".
func (n *Node) reasonToHandOver(t *tenure) string {
	if rec := n.view.Term; t.phase == serving && rec.Move.To != "" && n.settled() && n.view.Locked() && n.moveStands() {
		return "handing over to " + rec.Move.To + ": " + rec.Move.Why
	}
	return ""
}

// planMove writes a move that the holder's policies call for, or withdraws one whose target has fallen away.
func (n *Node) planMove(t *tenure) {
	s, rec := &n.view.Snapshot, n.view.Term
	var move record.Move
	home := rec.Home
	drained := s.Control.Drains(n.cfg.Node)
	switch {
	case rec.Move.To != "":
		if n.moveStands() {
			n.dueOrWake(n.now + 1) // reasonToHandOver takes it up
			return
		}
		n.warn("not handing over, because " + rec.Move.To + " cannot take the role")
	case drained || n.migrating():
		m := Relief(s)
		if m == nil || !n.awaitPlacement() {
			return
		}
		m = n.leastLoaded(m)
		if n.crowdedOut(m.Node) {
			return // serving on is better than a move that the target would have to refuse
		}
		move = record.Move{To: m.Node, Force: !rec.IsInSync(m.Node), Why: n.cfg.Node + " is stopping"}
		if drained {
			move.Why, home = n.cfg.Node+" is in maintenance", cmp.Or(home, n.cfg.Node)
		}
	case home == n.cfg.Node:
		home = ""
	case home != "" && s.Member(home) != nil && Refusal(s, s.Member(home), false) == "":
		move = record.Move{To: home, Why: "its maintenance is over"}
	default:
		move.To = n.awaitFailback(t)
		if move.To == "" {
			return
		}
		move.Why = "it has a higher priority, and has been fit for failback_after"
	}
	next := rec.Next()
	next.Move, next.Home = move, home
	n.write(record.Change{Term: next, OnControl: true, IfControlRev: s.ControlRev})
}

// failback remembers since when each node of higher priority has been ready without a break.
type failback struct{ ready []readiness }

type readiness struct {
	instance record.Instance
	lapses   uint64
	since    Time
}

// awaitFailback returns the node that the role should fail back to now, or "".
func (n *Node) awaitFailback(t *tenure) string {
	if !n.cfg.FailsBack {
		return ""
	}
	s, f := &n.view.Snapshot, &t.failback
	f.note(n)
	if m := best(s, func(m *record.Member) bool {
		i := f.find(m)
		return i >= 0 && n.awaitReadAt(f.ready[i].since+n.cfg.FailbackAfter)
	}); m != nil {
		return m.Node
	}
	return ""
}

func (f *failback) find(m *record.Member) int {
	return slices.IndexFunc(f.ready, func(r readiness) bool { return r.instance == m.Instance && r.lapses == m.Lapses })
}

// note brings the list up to date with the records in view.
func (f *failback) note(n *Node) {
	s := &n.view.Snapshot
	var ready []readiness
	for i := range s.Members {
		if m := &s.Members[i]; m.Priority > n.cfg.Priority && m.Node != n.cfg.Node && Refusal(s, m, false) == "" {
			r := readiness{m.Instance, m.Lapses, n.now}
			if known := f.find(m); known >= 0 {
				r = f.ready[known]
			}
			ready = append(ready, r)
		}
	}
	f.ready = ready
}
