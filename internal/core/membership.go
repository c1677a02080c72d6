// One instance at a time speaks for a node, through the node's member key.
//
// An instance replaces a predecessor's key only if they shared a host lock, which
// proves the other dead. Any other key is left to run out with its lease. One that
// does not belongs to a living namesake, and the newcomer exits.

package core

import (
	"cmp"
	"errors"
	"fmt"

	"baton/internal/record"
)

// ErrDuplicate is the cause of an Exit when another live instance has this node's name.
var ErrDuplicate = errors.New("duplicate node name")

type membership struct {
	database record.Database

	joined bool // the member key is this instance's
	// joining: a write that would make it so has been sent, and may yet commit.
	joining bool
	// contested is since when unbroken reads have shown the key in the hands of
	// an instance from another host; rival is that instance.
	contested Time
	rival     record.Instance
	trouble   string
	eligible  bool // as far as the node itself goes
	lapses    uint64
}

// noteMemberKey works out from a new snapshot whose the member key is.
func (n *Node) noteMemberKey() {
	ms, m := &n.membership, n.view.Member(n.cfg.Node)
	ms.joined = m != nil && m.Instance == n.cfg.Instance
	ms.joining = ms.joining && !ms.joined && !n.isRival(m)
	switch {
	case !n.isRival(m):
		ms.contested = Never
	case ms.contested == Never || ms.rival != m.Instance:
		ms.contested, ms.rival = n.now, m.Instance
	}
	if ms.joined && n.role == RoleStarting {
		n.become(RoleStandby, "joined the group")
	}
}

// isRival reports whether m may be alive. An instance that shared our host lock cannot be.
func (n *Node) isRival(m *record.Member) bool { return m != nil && m.Host != n.cfg.Host }

// member is what the node has to say of itself.
func (n *Node) member() record.Member {
	m := record.Member{
		Format: record.Format, Profile: n.cfg.Profile,
		Active: n.health(AsActive), Standby: n.health(AsStandby),
		Obstacle: n.ownObstacle(), Trouble: n.membership.trouble, Copy: n.replica.copy,
		Lapses: n.membership.lapses, Position: n.election.position, Frozen: n.tenure != nil && n.tenure.freeze.secured,
	}
	m.HealthDetail = cmp.Or(n.fitness.verdicts[AsActive].detail, n.fitness.verdicts[AsStandby].detail)
	if n.service.mayBeActive && n.service.failures > 0 {
		m.Standby = record.Unfit // it may still be acting as the active, whatever its check says
	}
	m.TakesData, m.DataSeq = n.cfg.TakesData, n.dataSync.seq
	m.Eligible = n.wouldCampaign(m)
	m.Advice, m.Steps, m.Database = n.fitness.advice.text, n.shownSteps(), n.membership.database
	m.FailedCheck = cmp.Or(n.fitness.verdicts[AsActive].failed, n.fitness.verdicts[AsStandby].failed)
	switch m.Obstacle {
	case record.LinkDown:
		m.Trouble = n.fitness.link.Why
	case record.NoMargin:
		m.Trouble = n.admission.refusal
	case record.HostNotReady:
		m.Trouble = cmp.Or(n.fitness.host.Trouble, m.Trouble)
	default:
		m.Trouble = cmp.Or(m.Trouble, n.address.blocked)
	}
	if t := n.tenure; t != nil {
		m.CannotFreeze, m.ClusterHookFails = t.freeze.refused, t.phase == serving && t.mode.failures > 0 && m.Trouble != ""
		if n.role == RoleDemoting {
			m.Retiring = record.Retiring{Term: t.number, Why: t.why}
		}
		if t.phase < serving && n.dueOrWake(t.began+patience) {
			m.Waiting, m.WaitingFor = t.waiting.text, t.waiting.node // a quick takeover is not slowed by writing about it
		} else if !n.wantsFrozen() && n.mayFailToArm() && n.fitness.hostKnown {
			m.Waiting = "staying frozen, so that nothing fails over, until its watchdog or gate can start: " + n.fitness.host.Trouble
		} else if t.closed {
			m.Waiting = "keeping clients away from the restarted service until its standbys are in sync again"
		} else if t.recovery.kept && t.phase == serving {
			m.Waiting = keptUnfit
		}
	}
	if n.service.running.Hook == Restart {
		m.Waiting = "restarting the service"
	}
	return m
}

// wouldCampaign reports whether m would take a vacant term if the pool had the room.
func (n *Node) wouldCampaign(m record.Member) bool {
	if m.Obstacle == record.NoRoom || m.Obstacle == record.NoMargin {
		m.Obstacle = ""
	}
	s := &n.view.Snapshot
	return n.cfg.Pooled && s.State() == record.Started && !s.Control.Paused && Obstacle(s, &m) == ""
}

func (n *Node) countLapses() {
	ms := &n.membership
	eligible := n.health(AsActive) == record.Fit && n.ownObstacle() == ""
	if ms.eligible && !eligible {
		ms.lapses++
	}
	ms.eligible = eligible
}

func (n *Node) ownObstacle() record.Obstacle {
	switch {
	case n.shutdown.asked:
		return record.Leaving
	case !n.linkUp():
		return record.LinkDown
	case n.role == RoleDemoting, n.service.overdue:
		return record.Demoting
	case n.fitness.host.Trouble != "", n.address.err != nil:
		return record.HostNotReady
	case !n.dueOrWake(n.election.backOffUntil):
		return record.BackingOff
	case n.heldBack():
		return record.NoMargin
	case n.placementState.full && n.tenure == nil:
		return record.NoRoom
	}
	return ""
}

// publish keeps the member key equal to member(), and settles who may have it.
func (n *Node) publish() {
	aboutToDelete := n.shutdown.asked && n.role != RoleDemoting && !n.isWitness() && !n.migrating() && !n.mustFinishJoining()
	if n.view.actual == nil || aboutToDelete {
		return
	}
	have := n.view.Member(n.cfg.Node)
	if n.isRival(have) {
		// It may be this node before a reboot, whose lease has yet to run out.
		if since := n.membership.contested; since != Never && n.awaitReadAt(since+n.leaseLife(have.Timings)) {
			n.stop(Failover, fmt.Errorf("%w: another baton (instance %s) is alive under the name %q; give each node its own name with `node:` or --node",
				ErrDuplicate, have.Instance, n.cfg.Node))
		}
		return
	}
	if t := n.tenure; t != nil && t.phase == retiring && !n.dueOrWake(t.retiredAt+retryAfter) {
		return // leave etcd to the release
	}
	if n.election.asked != electing(&n.view.Snapshot) && !n.dueOrWake(n.etcd.deferredUntil) {
		return // but an election waits for a position
	}
	want := n.member()
	if have != nil {
		want.Rev = have.Rev
		if want == *have {
			return
		}
	}
	if r, ok := n.request(MemberRequest); ok {
		m := want
		n.membership.joining = !n.membership.joined
		n.emit(WriteMember{Request: r, Change: record.MemberChange{Node: m.Node, IfRev: m.Rev, Member: &m}})
	}
}
