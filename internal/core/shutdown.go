package core

import (
	"errors"
	"time"

	"baton/internal/record"
)

// farewell bounds how long a stopping node waits for etcd once its service is dealt with.
const farewell = 3 * time.Second

type shutdown struct {
	asked bool
	how   StopMode
	since Time
	cause error
	// patient: the lease outlives this node, so its keys go only if it deletes them.
	patient bool
	// giveUp is when to exit without etcd; 0 until the service is dealt with.
	giveUp Time
}

func (e Stop) apply(n *Node) {
	if n.shutdown.asked && e.How == Failover && (n.shutdown.how == Migrate || e.Cause != nil) {
		n.shutdown.how, n.shutdown.cause = Failover, errors.Join(n.shutdown.cause, e.Cause)
	}
	n.stop(e.How, e.Cause)
	n.shutdown.patient = e.Patient
}

func (n *Node) stop(how StopMode, cause error) {
	if !n.shutdown.asked {
		n.shutdown = shutdown{asked: true, how: how, since: n.now, cause: cause}
		if n.migrating() {
			n.inform("stopping as soon as another node can take over; signal again to stop at once")
		}
		n.wake = n.now // the rules that have already run in this step must see it too
	}
}

// migrating reports whether a stopping node serves on until it has a successor.
func (n *Node) migrating() bool {
	return n.shutdown.asked && n.shutdown.how == Migrate && n.tenure != nil && n.tenure.phase == serving && !n.view.Control.Freezes()
}

// freezingToLeave reports whether a stopping node still hopes to leave its term frozen.
func (n *Node) freezingToLeave() bool {
	s, t := &n.shutdown, n.tenure
	if !s.asked || t == nil || t.phase != serving || s.how != Freeze && !n.view.Control.Freezes() {
		return false
	}
	if n.service.busy() {
		s.since = n.now // the hook has its own timeout
	}
	return t.freeze.on || !n.due(s.since+farewell)
}

// mustFinishJoining reports whether the member key could appear after the exit, on a lease that lives on. Only a key that is there can be deleted.
func (n *Node) mustFinishJoining() bool { return n.shutdown.patient && n.membership.joining }

// leave exits once the service is demoted, the term given up, the node dropped
// as a witness and its member key deleted.
func (n *Node) leave() {
	s := &n.shutdown
	if !s.asked || n.service.awaited() {
		return
	}
	t := n.tenure
	frozen := t != nil && t.freeze.secured
	if !frozen && (n.service.dirty && n.service.failures == 0 || t != nil && t.phase != retiring) {
		return
	}
	if s.giveUp == 0 {
		s.giveUp = n.now + farewell
	}
	if late := n.due(s.giveUp); !late || s.patient {
		if t != nil && !frozen || n.etcd.pending != nil || n.isWitness() || n.mustFinishJoining() {
			return
		}
		if n.view.Term != nil && !n.view.Term.Serving && !n.due(n.view.overSince+5*prompt) {
			return // leave etcd to the successor
		}
		if n.membership.joined {
			if r, ok := n.request(MemberRequest); ok {
				n.emit(WriteMember{Request: r, Change: record.MemberChange{Node: n.cfg.Node, IfRev: n.view.Member(n.cfg.Node).Rev}})
			}
			return
		}
	} else if t != nil && !frozen {
		n.warn("stopping without having told etcd, so the others will treat this as a crash")
	}
	switch {
	case frozen:
		n.inform("leaving the service active and its term frozen, for the next baton on this node")
		n.exit(s.cause)
	case n.service.dirty:
		n.exit(errors.Join(s.cause, errors.New("the service may still be active here: "+n.membership.trouble)))
	case n.hasAddress() && n.address.err != nil:
		n.exit(errors.Join(s.cause, n.address.err))
	default:
		n.exit(s.cause)
	}
}
