// A stopping node exits only once its service is demoted, or frozen for the next instance.
//
// It waits for etcd only briefly. Leaving without a word is safe, because the
// others then treat it as a crash.

package core

import (
	"errors"
	"time"

	"baton/internal/record"
)

// exitTimeout bounds how long a stopping node waits for etcd once its service is dealt with.
const exitTimeout = 3 * time.Second

type shutdown struct {
	asked bool
	how   StopMode
	since Time
	cause error
	// patient: the lease outlives this node, so its keys go only if it deletes them.
	patient bool
	// exitAt is when to exit without etcd; 0 until the service is dealt with.
	exitAt Time
}

func (e Stop) apply(n *Node) {
	overrides := n.shutdown.how == Migrate || e.Cause != nil
	if n.shutdown.asked && e.How == Failover && overrides {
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

// wantsToLeaveFrozen reports whether a stopping node is to leave its term frozen.
func (n *Node) wantsToLeaveFrozen() bool {
	s, t := &n.shutdown, n.tenure
	freezes := s.how == Freeze || n.view.Control.Freezes()
	return s.asked && freezes && t != nil && t.phase == serving
}

// freezingToLeave reports whether it still hopes to. A running hook has its own timeout.
func (n *Node) freezingToLeave() bool {
	if !n.wantsToLeaveFrozen() {
		return false
	}
	return n.tenure.freeze.on || n.service.busy() || !n.dueOrWake(n.shutdown.since+exitTimeout)
}

// mustFinishJoining reports whether the member key could appear after the exit, on a lease that lives on. Only a key that is there can be deleted.
func (n *Node) mustFinishJoining() bool { return n.shutdown.patient && n.membership.joining }

// leave exits once the service is demoted, the term given up, the node dropped
// as a witness and its member key deleted.
func (n *Node) leave() {
	s := &n.shutdown
	if n.wantsToLeaveFrozen() && n.service.busy() {
		s.since = n.now // the time for freezing starts when the hook ends
		n.dueOrWake(s.since + exitTimeout)
	}
	if !s.asked || n.service.awaited() {
		return
	}
	t := n.tenure
	frozen := t != nil && t.freeze.secured
	holds := t != nil && !frozen
	serves := holds && t.phase != retiring
	owesDemotion := !frozen && n.service.mayBeActive && n.service.failures == 0
	if serves || owesDemotion {
		return
	}
	if s.exitAt == 0 {
		s.exitAt = n.now + exitTimeout
	}
	if late := n.dueOrWake(s.exitAt); !late || s.patient {
		if holds || n.etcd.pending != nil || n.isWitness() || n.mustFinishJoining() {
			return
		}
		if n.view.Term != nil && !n.view.Term.Serving && !n.dueOrWake(n.view.overSince+5*healthyWrite) {
			return // leave etcd to the successor
		}
		if n.membership.joined {
			if r, ok := n.request(MemberRequest); ok {
				n.emit(WriteMember{Request: r, Change: record.MemberChange{Node: n.cfg.Node, IfRev: n.view.Member(n.cfg.Node).Rev}})
			}
			return
		}
	} else if holds {
		n.warn("stopping without having told etcd, so the others will treat this as a crash")
	}
	switch {
	case frozen:
		n.inform("leaving the service active and its term frozen, for the next baton on this node")
		n.exit(s.cause)
	case n.service.mayBeActive:
		n.exit(errors.Join(s.cause, errors.New("the service may still be active here: "+n.membership.trouble)))
	case n.hasAddress() && n.address.err != nil:
		n.exit(errors.Join(s.cause, n.address.err))
	default:
		n.exit(s.cause)
	}
}
