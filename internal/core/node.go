// Package core makes every decision of one node for one service. It has no
// clock, goroutine, socket or logger: time comes in with each Event, and Orders
// go out. The daemon and the simulator drive the very same code.
//
// An event only updates what the node knows. Step then compares what is with
// what should be, rule by rule, so no rule depends on which event woke it.
//
// Each file opens with the rule that it keeps, and has that rule's tests beside
// it. docs/how-it-works.md tells the rules in order, and docs/glossary.md the words.
//
// A function that is named like a question changes nothing, except that it may
// ask to be woken when its answer changes. One named await… works toward
// something, and reports whether that has come about.
package core

import (
	"fmt"

	"baton/internal/record"
)

// Node is the state machine. It is not safe for concurrent use.
type Node struct {
	cfg     Config
	started Time
	now     Time
	wake    Time
	orders  []Order
	lastID  uint64
	role    Role
	exited  bool

	view           view
	etcd           etcdLanes
	fitness        fitness
	membership     membership
	service        service
	demotion       demotion
	stack          stack
	replica        replica
	gate           gate
	address        address
	probe          probe
	witness        witness
	election       election
	placementState placementState
	admission      admission
	dataSync       dataSync
	shutdown       shutdown
	tenure         *tenure // nil unless this instance holds a term, or is still giving one up
	told           SetDeadline
}

// New returns a node that has the host lock, and whose predecessor's hooks are dead.
func New(now Time, cfg Config) *Node {
	n := &Node{cfg: cfg, started: now, now: now, wake: now, role: RoleStarting}
	n.fitness, n.address.inForce, n.demotion = newFitness(), cfg.Addresses, n.configuredDemotion()
	n.witness.lastAck = now
	n.replica.copy.InDoubt = cfg.DoubtsCopy
	n.election = election{since: Never, lastServed: Never}
	n.membership.contested = Never
	n.view.unlockedSince, n.view.regressedSince = Never, Never
	if cfg.Inherited.Frozen != 0 {
		n.inheritFrozen()
	} else if cfg.Inherited.Active {
		n.inherit()
	}
	return n
}

// Step takes one event and returns the orders that follow from it. The slice
// is valid until the next Step. Time never goes back.
func (n *Node) Step(now Time, event Event) []Order {
	n.now, n.wake, n.orders = now, Never, n.orders[:0]
	if n.exited {
		return nil
	}
	// The order matters, because each rule must see what the ones before it decided.

	// The deadline comes before the event, so that nothing that arrives late can extend it.
	n.expire()
	event.apply(n)

	// What time and the settings have changed comes next: the role must not be decided on stale facts.
	n.updateVerdicts()
	n.watchHook()
	n.followAddresses()
	n.followDemotion()

	// The holder's rules may retire it. The address is then ordered off before the demotion
	// is, so that no client reaches a service that is going down.
	n.stepHolder()
	n.keepAddressOff()
	n.demote()

	// A node that has just lost its term is a standby in the same step. A demotion
	// that it owes has begun by now, and keeps it out of the election.
	if n.tenure == nil {
		n.stepStandby()
		n.followData()
	}

	// These only follow the role as it now stands.
	n.steerProbe()
	n.ignoreAddress()
	n.countLapses()
	n.publish()

	// etcd comes last: no local step waits for it, and the one pending write has been chosen.
	n.leave()
	if !n.exited {
		n.talkToEtcd()
	}
	return n.orders
}

// Wake returns when the node next needs a Tick.
func (n *Node) Wake() Time { return n.wake }

func (Tick) apply(*Node) {}

func (e Reconfigured) apply(n *Node) {
	n.renewVerdicts(&e.Config)
	if t := n.tenure; t != nil && e.Config.ClusterHook != n.cfg.ClusterHook {
		t.mode.failures, t.mode.retryAt = 0, 0
	}
	if n.tenure != nil && e.Config.Timings != n.cfg.Timings {
		n.inform("the running term keeps its timings; `baton pause` and `baton resume` start a new one with no failover")
	}
	if e.Config.DataHook != n.cfg.DataHook {
		n.dataSync = dataSync{}
	}
	removed := n.cfg.Demotes && !e.Config.Demotes
	n.cfg = e.Config
	n.demotionReloaded(removed)
}

// dueOrWake reports whether t has come, and if not, arranges to be woken then.
func (n *Node) dueOrWake(t Time) bool {
	if n.now >= t {
		return true
	}
	n.wake = min(n.wake, t)
	return false
}

func (n *Node) emit(o Order) { n.orders = append(n.orders, o) }

func (n *Node) inform(text string) { n.emit(Notice{Text: text}) }

func (n *Node) warn(text string) { n.emit(Notice{Warning: true, Text: text}) }

func (n *Node) newID() uint64 {
	n.lastID++
	return n.lastID
}

func (n *Node) exit(err error) {
	n.exited, n.wake = true, Never
	n.emit(Exit{Err: err})
}

// Role is what a node is doing.
type Role string

const (
	RoleStarting   Role = "starting" // it has not joined the group yet
	RoleStandby    Role = "standby"
	RoleTakingOver Role = "taking_over" // it holds the term, and is fencing, probing or promoting
	RoleActive     Role = "active"
	RoleDemoting   Role = "demoting"
)

func (n *Node) become(role Role, why string) {
	if role != n.role {
		n.emit(Transition{From: n.role, To: role, Term: n.termNumber(), Why: why})
		n.role = role
	}
}

// termNumber is the fencing token: the node's own term until it has demoted
// from it, so that a deposed holder never acts under its successor's number.
func (n *Node) termNumber() uint64 {
	switch {
	case n.tenure != nil:
		return n.tenure.number
	case n.service.mayBeActive && n.service.term != 0:
		return n.service.term
	case n.view.Term != nil:
		return n.view.Term.Number
	}
	return 0
}

// Local is a node's own view, which needs no etcd.
type Local struct {
	Role Role
	Term uint64
	// Deadline is when the node must stop serving, unless it is moved. It is 0 without a term.
	Deadline Time
	// ActiveUntil and StandbyUntil are when each health verdict lapses.
	ActiveUntil, StandbyUntil Time
	Member                    record.Member
	// Closed: the node is active, but clients must stay away until its standbys are in sync again.
	Closed bool
	// Undemoted: its demotion has failed, so the service may still be active.
	Undemoted bool
	// Records is the latest snapshot, received at RecordsAt; nil before the first.
	Records   *record.Snapshot
	RecordsAt Time
	// EtcdErr is why the latest request failed, or nil.
	EtcdErr error
	// HeardAt is when it last answered a heartbeat, which was of HeardTerm; that is 0 if it has answered none.
	HeardAt   Time
	HeardTerm uint64
}

// Local returns the node's view as of the last Step.
func (n *Node) Local() Local {
	return Local{
		Role: n.role, Term: n.termNumber(), Deadline: n.told.Until,
		ActiveUntil: n.lapse(AsActive), StandbyUntil: n.lapse(AsStandby),
		Closed: n.tenure != nil && n.tenure.closed, Undemoted: n.service.mayBeActive && n.service.failures > 0,
		Member: n.member(), Records: n.view.actual, RecordsAt: n.view.received, EtcdErr: n.etcd.err,
		HeardAt: n.witness.lastAck, HeardTerm: n.witness.newest.Term,
	}
}

func termName(t *record.Term) string { return fmt.Sprintf("%s's term %d", t.Holder.Node, t.Number) }
