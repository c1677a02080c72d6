package core

import (
	"cmp"
	"slices"

	"baton/internal/record"
)

// siting is what the node knows of the other services in its pool.
type siting struct {
	full    bool // this node lacks the memory for the service
	latest  Placed
	askedAt Time
	pending bool
}

func (e RoomChanged) apply(n *Node) { n.siting.full = e.Full }

func (e Placed) apply(n *Node) { n.siting.latest, n.siting.pending = e, false }

// placed reports whether a recent placement for the next term is in, and asks for one if not.
func (n *Node) placed() bool {
	if !n.cfg.Pooled {
		return true
	}
	p, term := &n.siting, electing(&n.view.Snapshot)
	if !p.pending && (p.latest.Term != term || n.now >= p.askedAt+retryAfter) {
		ask := AskPlacement{Term: term}
		if t := n.view.Term; t != nil && (t.State == record.Ended || n.migrating()) {
			ask.Lost = t.Holder.Node
		}
		p.pending, p.askedAt = true, n.now
		n.emit(ask)
	}
	n.due(p.askedAt + retryAfter)
	return !p.pending
}

// crowdedOut reports whether the services that go before this one leave a node no room for it.
func (n *Node) crowdedOut(node string) bool {
	return n.view.Term.Heir() != node && slices.Contains(n.siting.latest.Full, node)
}

// compareCandidates is compareRank with the nodes' load from other services.
func (n *Node) compareCandidates(a, b *record.Member) int {
	place := func(m *record.Member) uint { return uint(slices.Index(n.siting.latest.Ranked, m.Node)) } // unranked is last
	return cmp.Or(compareMerit(&n.view.Snapshot, a, b), cmp.Compare(place(a), place(b)), cmp.Compare(a.Node, b.Node))
}

// leastLoaded returns the best of the nodes that are as good a relief as m.
func (n *Node) leastLoaded(m *record.Member) *record.Member {
	s := &n.view.Snapshot
	for i := range s.Members {
		if c := &s.Members[i]; c.Node != n.cfg.Node && Obstacle(s, c) == "" &&
			s.Term.IsInSync(c.Node) == s.Term.IsInSync(m.Node) && n.compareCandidates(c, m) < 0 {
			m = c
		}
	}
	return m
}

// room is a new holder's check that its node is not overcommitted. Placement
// works from a copy that may lag, so two services can be sent to the same gap.
type room struct {
	confirmed bool
	asking    bool
	retryAt   Time
}

func (n *Node) hasRoom(t *tenure) bool {
	r := &t.room
	if r.confirmed || !n.cfg.Pooled || n.cfg.Needs.Memory == 0 || n.cfg.Capacity.Memory == 0 {
		return true
	}
	if !r.asking && n.due(r.retryAt) {
		r.asking, t.waiting = true, "checking that the node has the memory"
		n.emit(ConfirmRoom{Term: t.number})
	}
	return false
}

func (e RoomConfirmed) apply(n *Node) {
	t := n.tenure
	if t == nil || e.Term < t.firstNumber {
		return
	}
	t.room = room{confirmed: e.Fits, retryAt: n.now + retryAfter}
	if e.Err == nil && !e.Fits {
		n.retire("another service took the memory that it needs")
	}
}

// abandon puts a best-effort service to rest if, when it has lost its node, no
// other has room for it. It reports whether it wrote.
func (n *Node) abandon() bool {
	rec := n.view.Term
	if !n.cfg.BestEffort || !n.cfg.Pooled || rec == nil || !rec.Story.Served || rec.Heir() != "" ||
		!n.membership.joined || n.view.State() != record.Started || n.view.Control.Paused {
		return false
	}
	// The wait lets the protected services settle, and the copy of the pool catch up.
	if p := &n.siting.latest; !n.due(n.view.overSince+n.cfg.Timings.FailoverTimeout) || !n.placed() || len(p.Ranked) > 0 || len(p.Full) == 0 {
		return false
	}
	next := rec.Next()
	next.Error = "it is best_effort, and no node had room for it after the protected services"
	n.write(record.Change{Term: next, OnControl: true, IfControlRev: n.view.ControlRev})
	return true
}
