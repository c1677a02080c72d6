// A node has at most one change of the term pending. It sends that again and
// again, and decides on no other, until a snapshot shows that it can no longer commit.
//
// That is needed because an error proves nothing: a write that timed out may
// commit at any later time. Each change names the revision that it replaces, so a repeat is harmless.

package core

import (
	"time"

	"baton/internal/record"
)

const (
	// patience is how long a request may go unanswered before another is sent
	// beside it. The first may still answer, so a slow etcd is slow, not down.
	patience = 500 * time.Millisecond
	// healthyWrite is how long a healthy etcd takes over a write, at most.
	healthyWrite = 10 * time.Millisecond
	// retryAfter spaces requests that fail at once.
	retryAfter = 100 * time.Millisecond
)

// lane paces one kind of request.
type lane struct {
	id   uint64 // the latest request, while it is unanswered
	free Time   // when the next may go
}

// etcdLanes is the node's traffic to etcd. Reads, the term and the member key
// each have a lane, so that a write that cannot commit holds up nothing else.
type etcdLanes struct {
	lanes         [3]lane
	lastRead      Time
	stale         bool  // a read is wanted now
	hinted        int64 // a read is wanted if the view is older than this revision
	deferredUntil Time  // see deferReads
	// pending is the one change of the term that is not settled.
	pending *record.Change
	// awaitingGuard is the confirmation that pending waits for before it is first sent.
	awaitingGuard uint64
	err           error
	errLane       RequestKind
}

func (e Changed) apply(n *Node) {
	if e.Revision == 0 {
		// The watch has begun again, so etcd may have restarted and renewed every lease.
		n.etcd.stale, n.membership.contested, n.view.steadySince = true, Never, Never
	}
	n.etcd.hinted = max(n.etcd.hinted, e.Revision)
	if t := e.Term; t.IsHeld() && n.tenure == nil && n.view.Term != nil && t.Number > n.view.Term.Number && t.Holder != n.cfg.Peer {
		n.deferReads()
	}
	n.applyWatchedTerm(e)
}

// applyWatchedTerm spares a successor the read between a term's end and its own bid. The
// bid is a compare-and-swap on this revision, so a stale event only makes it fail.
func (n *Node) applyWatchedTerm(e Changed) {
	v := &n.view
	if e.Term == nil || e.Term.IsHeld() || n.tenure != nil || v.actual == nil || v.regressed() ||
		e.Revision <= v.Revision || !v.Term.IsHeld() || v.Term.Number != e.Term.Number {
		return
	}
	openToAll := e.Term.Heir() == "" && e.Term.State == record.Released
	if e.Term.Heir() != n.cfg.Node && !openToAll {
		return // the members in view may be too old to show the heir, or the holder's next instance
	}
	s := v.Snapshot
	s.Revision, s.Term, s.TermRev, s.Lock = e.Revision, e.Term, e.Revision, record.Lock{}
	n.applySnapshot(&s, v.sent)
	n.etcd.stale = true // the other records may have changed too, but the bid goes first
	n.deferReads()
}

// deferReads leaves etcd to a handover for a moment: this node's reads, and news of itself, can wait.
func (n *Node) deferReads() { n.etcd.deferredUntil = n.now + healthyWrite }

func (e Reply) apply(n *Node) {
	if l := &n.etcd.lanes[e.Request.Kind]; l.id == e.Request.ID {
		l.id, l.free = 0, n.now
		if e.Err != nil {
			l.free += retryAfter
		}
	}
	if e.Err != nil {
		n.requestFailed(e)
		return
	}
	mends := n.etcd.errLane == ReadRequest || e.Request.Kind != ReadRequest // a full etcd still answers reads
	if n.etcd.err != nil && mends {
		n.etcd.err = nil
		n.inform("etcd answers again")
	}
	n.applySnapshot(e.Snapshot, e.Request.Sent)
}

func (n *Node) requestFailed(e Reply) {
	if e.Request.Kind == ReadRequest {
		if e.Request.Sent < n.view.received {
			return // overtaken by a request that succeeded
		}
		n.etcd.stale = true
		n.membership.contested, n.view.steadySince = Never, Never
	}
	if n.etcd.err == nil {
		n.warn(e.Err.Error())
	}
	n.etcd.err, n.etcd.errLane = e.Err, e.Request.Kind
}

// request claims a lane, if it is free.
func (n *Node) request(kind RequestKind) (Request, bool) {
	l := &n.etcd.lanes[kind]
	if !n.dueOrWake(l.free) {
		return Request{}, false
	}
	l.id, l.free = n.newID(), n.now+patience
	n.dueOrWake(l.free)
	return Request{Kind: kind, ID: l.id, Sent: n.now}, true
}

// settled reports whether the node may decide on a change of the term.
func (n *Node) settled() bool { return n.view.actual != nil && n.etcd.pending == nil }

// write makes c the pending change, on the condition that the record is still the one in view.
func (n *Node) write(c record.Change) {
	c.IfTermRev = n.view.TermRev
	n.etcd.pending = &c
}

func (n *Node) settle() {
	n.etcd.pending, n.etcd.awaitingGuard = nil, 0
	n.etcd.lanes[TermRequest] = lane{}
}

// awaitReadAt makes sure that the view comes from a request sent at t or later, and
// reports whether it does yet.
func (n *Node) awaitReadAt(t Time) bool {
	if n.view.actual != nil && n.view.sent >= t {
		return true
	}
	if n.dueOrWake(t) && n.etcd.lastRead < t {
		n.etcd.stale = true
	}
	return false
}

// readSoon makes sure that a read is on its way. One that hangs is not waited
// for: the deadline may pass before it times out.
func (n *Node) readSoon() {
	l := &n.etcd.lanes[ReadRequest]
	n.etcd.stale = n.dueOrWake(l.free) || l.id == 0 || n.etcd.stale
}

func (n *Node) talkToEtcd() {
	e := &n.etcd
	if e.pending != nil && e.awaitingGuard == 0 {
		if r, ok := n.request(TermRequest); ok {
			n.emit(WriteTerm{Request: r, Change: e.pending})
		}
	}
	// A write's reply brings the records too, and a read beside it would only slow it down.
	l := e.lanes[TermRequest]
	justWrote := l.id != 0 && !n.dueOrWake(l.free-patience+healthyWrite)
	if justWrote || !n.dueOrWake(e.deferredUntil) {
		return
	}
	if n.view.actual == nil || e.stale || e.hinted > n.view.Revision || n.dueOrWake(n.nextPoll()) {
		if r, ok := n.request(ReadRequest); ok {
			e.stale, e.hinted, e.lastRead = false, 0, n.now
			n.dueOrWake(n.nextPoll())
			n.emit(Read{Request: r})
		}
	}
}

// nextPoll is rounded down to a tenth of the interval, so that the polls of a host's services can share a request.
func (n *Node) nextPoll() Time {
	interval := n.pollInterval()
	at := n.etcd.lastRead + interval
	return at - at%(interval/10)
}

// pollInterval is short while reads are what moves the deadline, or while a
// silent watch would delay a failover. Otherwise polling is only a backstop.
func (n *Node) pollInterval() time.Duration {
	ttl := n.cfg.Timings.LeaseTTL
	if t := n.view.Term; t.IsHeld() {
		ttl = t.Timings.LeaseTTL
		restsOnReads := len(t.Witnesses) == 0 || t.Timings.Grace != record.Unlimited
		if n.tenure != nil && restsOnReads {
			return ttl / 8
		}
		if len(t.Witnesses) > 0 && n.view.Locked() && n.membership.joined {
			return ttl
		}
	}
	return ttl / 5
}
