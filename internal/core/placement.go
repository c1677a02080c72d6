// In a pool, the other services' load breaks ties between candidates, and no node
// promotes a service that it lacks the memory for.
//
// The load comes from a copy that may lag, so it only orders the candidates. The
// memory is confirmed in etcd itself, once the term is taken.

package core

import (
	"cmp"
	"slices"
	"time"

	"baton/internal/record"
)

// placementState is what the node knows of the other services in its pool.
type placementState struct {
	full    bool // this node lacks the memory for the service
	latest  Placed
	lost    string // as latest was asked for
	heardAt Time
	pending bool
}

func (e RoomChanged) apply(n *Node) { n.placementState.full = e.Full }

// An answer ages from when it came, or a node too busy to answer promptly would never have a recent one.
func (e Placed) apply(n *Node) {
	n.placementState.latest, n.placementState.heardAt, n.placementState.pending = e, n.now, false
}

// presumedLost returns the last holder while its other services are likely to
// follow this one, or "". If they have not within the time that a term takes to
// end, they are staying, and no room may be kept for them.
func (n *Node) presumedLost() string {
	t, since := n.view.Term, n.view.overSince
	switch {
	case t == nil:
		return ""
	case n.migrating():
		since = n.shutdown.since
	case t.State == record.Ended:
	case t.State != record.Released || !n.cfg.BestEffort || t.Heir() != "":
		return "" // a host that stops cleanly may release a best-effort service before the protected ones
	}
	if n.dueOrWake(since + hostFailoverWindow(t)) {
		return ""
	}
	return t.Holder.Node
}

// hostFailoverWindow is the longest between the ends of a dead host's terms: the lease rule's failover time.
func hostFailoverWindow(t *record.Term) Time { return 2*t.Timings.LeaseTTL + time.Second }

// awaitPlacement reports whether a recent placement for the next term is in, and asks for one if not.
func (n *Node) awaitPlacement() bool {
	if !n.cfg.Pooled {
		return true
	}
	p, term := &n.placementState, electing(&n.view.Snapshot)
	lost := n.presumedLost()
	if p.pending {
		return false
	}
	if p.latest.Term != term || p.lost != lost || n.dueOrWake(p.heardAt+retryAfter) {
		p.pending, p.lost = true, lost
		n.emit(AskPlacement{Term: term, Lost: lost})
	}
	return !p.pending
}

// crowdedOut reports whether the services that go before this one leave a node no room for it.
func (n *Node) crowdedOut(node string) bool {
	return n.view.Term.Heir() != node && slices.Contains(n.placementState.latest.Full, node)
}

// compareCandidates is compareRank with the nodes' load from other services.
func (n *Node) compareCandidates(a, b *record.Member) int {
	place := func(m *record.Member) uint { return uint(slices.Index(n.placementState.latest.Ranked, m.Node)) } // unranked is last
	return cmp.Or(compareMerit(&n.view.Snapshot, a, b), cmp.Compare(place(a), place(b)), cmp.Compare(a.Node, b.Node))
}

// leastLoaded returns the best of the nodes that are as good a relief as m.
func (n *Node) leastLoaded(m *record.Member) *record.Member {
	s := &n.view.Snapshot
	for i := range s.Members {
		c := &s.Members[i]
		asGood := c.Node != n.cfg.Node && Obstacle(s, c) == "" && !n.crowdedOut(c.Node) && s.Term.IsInSync(c.Node) == s.Term.IsInSync(m.Node)
		better := n.crowdedOut(m.Node) || n.compareCandidates(c, m) < 0
		if asGood && better {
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

func (n *Node) awaitRoom(t *tenure) bool {
	r := &t.room
	if r.confirmed || !n.cfg.Pooled || n.cfg.Needs.Memory == 0 || n.cfg.Capacity.Memory == 0 {
		return true
	}
	if !r.asking && n.dueOrWake(r.retryAt) {
		r.asking, t.waiting.text = true, "checking that the node has the memory"
		n.emit(ConfirmRoom{Term: t.number})
	}
	return false
}

func (e RoomConfirmed) apply(n *Node) {
	t := n.tenure
	if t == nil || t.phase != fencing || e.Term < t.firstNumber {
		return
	}
	t.room = room{confirmed: e.Fits, retryAt: n.now + retryAfter}
	if e.Err == nil && !e.Fits {
		n.fail("another service took the memory that it needs") // the copy may go on lagging, so it backs off
	}
}

// giveUpIfNoRoom puts a best-effort service to rest if, when it has lost its node, no
// other has room for it. It reports whether it wrote.
func (n *Node) giveUpIfNoRoom() bool {
	rec := n.view.Term
	if !n.cfg.BestEffort || !n.cfg.Pooled || rec == nil {
		return false
	}
	hasServed := rec.Story.Served || rec.Story.Previous != ""
	wanted := n.view.State() == record.Started && !n.view.Control.Paused
	if !hasServed || !wanted || rec.Heir() != "" || !n.membership.joined {
		return false
	}
	// The wait lets the protected services settle, and the copy of the pool catch up.
	if p := &n.placementState.latest; !n.dueOrWake(n.view.overSince+hostFailoverWindow(rec)) || !n.awaitPlacement() || len(p.Ranked) > 0 || len(p.Full) == 0 {
		return false
	}
	// The copy may not show yet that a node has become eligible, as just after `baton set started`.
	if s := &n.view.Snapshot; slices.ContainsFunc(s.Members, func(m record.Member) bool { return Obstacle(s, &m) == "" && !n.crowdedOut(m.Node) }) {
		return false
	}
	next := rec.Next()
	next.Error, next.NoRoom = "it is best_effort, and no node had room for it after the protected services", true
	n.write(record.Change{Term: next, OnControl: true, IfControlRev: n.view.ControlRev})
	return true
}
