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
	cause error
	// giveUp is when to exit without etcd; 0 until the service is dealt with.
	giveUp Time
}

func (e Stop) apply(n *Node) { n.stop(e.Cause) }

func (n *Node) stop(cause error) {
	if !n.shutdown.asked {
		n.shutdown = shutdown{asked: true, cause: cause}
		n.wake = n.now // the rules that have already run in this step must see it too
	}
}

// leave exits once the service is demoted, the term given up, the node dropped
// as a witness and its member key deleted.
func (n *Node) leave() {
	s := &n.shutdown
	if !s.asked || n.service.busy() || n.service.dirty && n.service.failures == 0 {
		return
	}
	if t := n.tenure; t != nil && t.phase != retiring {
		return
	}
	if s.giveUp == 0 {
		s.giveUp = n.now + farewell
	}
	if !n.due(s.giveUp) {
		if n.tenure != nil || n.etcd.pending != nil || n.isWitness() {
			return
		}
		if n.membership.joined {
			if r, ok := n.request(MemberRequest); ok {
				n.emit(WriteMember{Request: r, Change: record.MemberChange{Node: n.cfg.Node, IfRev: n.view.Member(n.cfg.Node).Rev}})
			}
			return
		}
	} else if n.tenure != nil {
		n.warn("stopping without having told etcd, so the others will treat this as a crash")
	}
	switch {
	case n.service.dirty:
		n.exit(errors.Join(s.cause, errors.New("the service may still be active here: "+n.membership.trouble)))
	case n.cfg.hasAddress() && n.address.err != nil:
		n.exit(errors.Join(s.cause, n.address.err))
	default:
		n.exit(s.cause)
	}
}
