// An eligible node asks for a vacant term, after each better one has had a moment to.
//
// Rank decides only who asks first, so nodes may disagree about it without harm.
// etcd's compare-and-swap lets one of them win. The new term inherits the fencing
// list, so a takeover that fails forgets nobody who may still be active.

package core

import (
	"cmp"
	"slices"
	"time"

	"baton/internal/record"
)

type election struct {
	since        Time // this node has been able to take the vacant term; else Never
	failures     int  // takeovers without a good start
	backOffUntil Time
	// freed and linger are as the records stood when this node last asked for the term.
	freed       record.Addresses
	linger      time.Duration
	asked       uint64 // the term for whose election the position was asked
	position    record.Position
	positionsAt Time // when the positions were all in
	lastServed  Time // Never if unknown
}

// backOff keeps the node out of elections, for longer with each failure.
func (n *Node) backOff() {
	n.election.failures++
	n.election.backOffUntil = n.now + backoff(n.election.failures, time.Second, time.Minute)
}

// Obstacle returns why m may not take the next term, or "" if it may.
func Obstacle(s *record.Snapshot, m *record.Member) record.Obstacle {
	if obstacle := hindrance(s, m); obstacle != "" || !outranked(s, m) {
		return obstacle
	}
	return record.Outranked
}

// outranked reports whether m is out of sync while a node that insists on being in sync
// can take over. m would strike that node off the set, and leave nobody if it then failed.
func outranked(s *record.Snapshot, m *record.Member) bool {
	if s.Term.IsInSync(m.Node) || s.Term.Move.To == m.Node {
		return false
	}
	for i := range s.Members {
		other := &s.Members[i]
		if other.Takeover == record.TakeoverInSync && s.Term.IsInSync(other.Node) && !hadItsTurn(s.Term, other) && hindrance(s, other) == "" {
			return true
		}
	}
	return false
}

// mayInsistOnSync reports whether a node in the in-sync set has takeover: in_sync, or is away and may have.
func (n *Node) mayInsistOnSync() bool {
	s := &n.view.Snapshot
	insists := func(m record.Member) bool { return m.Takeover == record.TakeoverInSync && s.Term.IsInSync(m.Node) }
	away := func(node string) bool { return s.Member(node) == nil }
	someAway := s.Term != nil && slices.ContainsFunc(s.Term.InSync, away)
	return n.cfg.Takeover == record.TakeoverInSync || slices.ContainsFunc(s.Members, insists) || someAway
}

// hindrance is Obstacle, whoever else is there.
func hindrance(s *record.Snapshot, m *record.Member) record.Obstacle {
	forced := s.Term != nil && s.Term.Move.Force && s.Term.Move.To == m.Node
	switch {
	case m.WitnessOnly:
		return record.WitnessOnly
	case s.Control.Drains(m.Node):
		return record.Maintenance
	case m.Active != record.Fit:
		return record.NotFit
	case m.Obstacle != "":
		return m.Obstacle
	case m.Takeover == record.TakeoverInSync && !s.Term.IsInSync(m.Node) && !forced, m.Async && !forced:
		return record.OutOfSync
	case uncompared(s, m) && s.Term.IsInSync(m.Node) && !forced:
		return record.Uncompared
	case m.Takeover == record.TakeoverOnDemand && AwaitsDemand(s) && s.Term.Holder.Node != m.Node && s.Term.Move.To != m.Node:
		return record.NoDemand
	case Unprovable(s.Term, &m.Profile) != nil:
		return record.CannotFence
	}
	return ""
}

// AwaitsDemand reports whether the last term ended uncleanly, and no client has asked for the service since.
func AwaitsDemand(s *record.Snapshot) bool {
	return s.Term != nil && s.Term.State == record.Ended && !s.Term.Demanded
}

// compareRank orders candidates, best first.
func compareRank(s *record.Snapshot, a, b *record.Member) int {
	return cmp.Or(compareMerit(s, a, b), cmp.Compare(a.Node, b.Node))
}

// compareMerit is the part of the rank that the service's own records decide.
func compareMerit(s *record.Snapshot, a, b *record.Member) int {
	return cmp.Or(
		compareBool(a.Node != s.Term.Heir(), b.Node != s.Term.Heir()),
		compareBool(hadItsTurn(s.Term, a), hadItsTurn(s.Term, b)),
		compareTurn(s.Term, a, b),
		compareBool(s.Data.HeldBack(a.AppVersion), s.Data.HeldBack(b.AppVersion)),
		cmp.Compare(b.Priority, a.Priority),
		comparePosition(s, a, b),
	)
}

// hadItsTurn reports whether m has just lost a term. Its member key may outlive
// it, and nobody should hold back for that.
func hadItsTurn(t *record.Term, m *record.Member) bool {
	if t == nil {
		return false
	}
	s := t.Suspect(m.Node)
	listed := s != nil && s.Instance == m.Instance
	return t.Holder.Instance == m.Instance || listed
}

// compareBool puts false first.
func compareBool(a, b bool) int {
	switch {
	case a == b:
		return 0
	case b:
		return -1
	}
	return 1
}

// termIsWanted reports whether anyone should take the next term. A stopped
// service still wants one if there is a node to fence.
func (n *Node) termIsWanted() bool {
	s := &n.view.Snapshot
	if s.Control.Paused || s.State() != record.Stopped {
		return !s.Control.Paused && s.State() == record.Started
	}
	return s.Term != nil && slices.ContainsFunc(s.Term.Unproven, func(u record.Suspect) bool { return u.Node != n.cfg.Node })
}

// heirsHeadStart is how much longer the others hold back for a node that was named to succeed.
const heirsHeadStart = time.Second

// campaign takes the vacant term, after giving each better candidate a moment to.
func (n *Node) campaign() {
	s, me := &n.view.Snapshot, n.member()
	busy := n.service.busy() && n.service.running.Hook != DataChanged
	if !n.awaitAdmission(&me) {
		n.election.since = Never
		return
	}
	if !n.membership.joined || !n.addressOff() || busy || !n.termIsWanted() || Obstacle(s, &me) != "" || !n.dueOrWake(n.campaignFrom()) {
		n.election.since, n.election.asked = Never, 0
		return
	}
	n.election.since = min(n.election.since, n.now)
	holdBack, ready := n.awaitPositions(&me)
	if !ready || !n.awaitPlacement() || n.crowdedOut(me.Node) {
		return
	}
	for i := range s.Members {
		if m := &s.Members[i]; m.Node != me.Node && Obstacle(s, m) == "" && !n.crowdedOut(m.Node) && n.compareCandidates(m, &me) < 0 {
			holdBack += min(max(n.cfg.Timings.FailoverTimeout/5, 50*time.Millisecond), 500*time.Millisecond)
			if m.Node == s.Term.Heir() {
				holdBack += heirsHeadStart
			}
		}
	}
	if n.dueOrWake(n.election.since + holdBack) {
		n.acquire()
	}
}

func (n *Node) acquire() {
	prev := n.view.Term
	next := &record.Term{
		Format: record.Format, Number: 1, Holder: n.cfg.Peer, State: record.Held,
		Timings: n.cfg.Timings, Fencing: n.fencing(), Needs: n.cfg.Needs, Generation: 1,
		Story: record.Story{Began: "the group has had no active node yet"}, FirstStart: n.limitsFirstStart(),
	}
	if prev != nil {
		next.Number = prev.Number + 1
		next.Unproven, next.Presumed, next.InSync = slices.Clone(prev.Unproven), slices.Clone(prev.Presumed), prev.InSync
		next.Story.Began = termName(prev) + " " + string(prev.State) + ": " + prev.Story.Ended
		if prev.Home != n.cfg.Node {
			next.Home = prev.Home
		}
		next.Failures, next.Flaps, next.Tried = prev.Failures, prev.Flaps, slices.Clone(prev.Tried)
		if prev.Move.To == n.cfg.Node && prev.Holder.Node != n.cfg.Node {
			next.Fallback = prev.Holder.Node
		}
		next.Story.Previous = prev.Story.Previous
		if prev.Story.Served {
			next.Story.Previous = prev.Holder.Node
		}
	}
	if !n.mayInsistOnSync() && prev.IsInSync(n.cfg.Node) {
		// Shrinking early is always safe and saves a write. But if this takeover failed, it would
		// cost a node with takeover: in_sync its right, or leave a stale node as the only one in sync.
		next.InSync = []string{n.cfg.Node}
	}
	n.election.freed, n.election.linger = freedBy(prev), n.linger()
	n.write(record.Change{Term: next, Lock: record.TakeLock, Key: n.missingKey(), Archive: prev,
		OnControl: true, IfControlRev: n.view.ControlRev})
}
