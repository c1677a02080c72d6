// Package rules makes every decision of the guard for one service. Like the core,
// it has no clock, goroutine, file or logger: time comes in with each Event, and
// Orders go out. The guard process and the simulator drive the very same code.
//
// The rule that it keeps: a service that may be active is demoted once its deadline
// has passed or its supervisor is gone, and neither its watchdog nor its gate outlasts that.
package rules

import (
	"cmp"
	"time"

	"baton/hooks"
	"baton/internal/core"
)

// Settings are what the guard needs to act for a service unasked.
type Settings struct {
	Context           hooks.Context // with the service, node and addresses filled in
	Demote, SelfFence hooks.Command
	// ByCallback: the supervisor demotes with a Go callback, so an unset Demote proves nothing.
	ByCallback bool
	// CallbackTimeout is how long a role callback may take, or 0 if there is none.
	CallbackTimeout time.Duration
	// Gated: fence.ports is set.
	Gated bool
}

// callbackSlack covers the time that the supervisor gives a callback to return after its timeout.
const callbackSlack = 2 * time.Second

// Machine is the state machine. It is not safe for concurrent use.
type Machine struct {
	settings Settings
	watched  bool // the service has a watchdog
	now      core.Time
	orders   []Order
	lastID   uint64

	deadline core.SetDeadline
	lastTerm uint64    // the latest term that had a deadline
	tripped  uint64    // the term whose deadline has passed, for good
	checkAt  core.Time // when to look at the deadline; else Never
	removing int       // unanswered RemoveAddresses

	mayBeActive bool
	demotedOnce bool // a demotion has succeeded, and no promotion has begun since
	demoting    bool // a demotion has been started since the last promotion
	failed      bool // the last demotion failed
	byCallback  bool // the supervisor has begun a callback for that
	armed       bool // the watchdog is fed until the deadline
	// demoteAt is when the guard stops leaving the demotion to the supervisor; else Never.
	demoteAt  core.Time
	demoteWhy string

	jobs   []job // the first is running
	marks  Marks
	gate   gate
	freeze freeze
	ending ending
}

// New returns the machine for a service that a supervisor hands over. Its first event must be the handover's deadline.
func New(now core.Time, s Settings, watched bool, h Handover) *Machine {
	m := &Machine{settings: s, watched: watched, now: now, checkAt: core.Never, demoteAt: core.Never, mayBeActive: h.MayBeActive}
	if h.Demoting {
		CallbackBegan{}.apply(m)
	}
	if h.Secured {
		m.freeze.term = h.Deadline.Term
	}
	m.armed = h.Promoted && h.MayBeActive && !h.Secured && !h.Thawing
	m.deadline.Frozen = h.Thawing // so that the first deadline is a thaw
	m.marks.Ours, m.gate = m.armed, newGate(s, h)
	return m
}

// Step takes one event and returns the orders that follow from it. The slice is valid until the next Step.
func (m *Machine) Step(now core.Time, event Event) []Order {
	m.now, m.orders = now, m.orders[:0]
	event.apply(m)
	m.followGate()
	m.end()
	m.steerGate()
	return m.orders
}

// Wake returns when the machine next needs a Tick.
func (m *Machine) Wake() core.Time {
	switch {
	case m.ending.began():
		return m.gate.wake
	case m.removing > 0:
		return min(m.checkAt, m.gate.wake) // the address comes off before the demotion starts
	}
	return min(m.checkAt, m.demoteAt, m.gate.wake)
}

// Deadline returns the latest deadline that the machine has been told of.
func (m *Machine) Deadline() core.SetDeadline { return m.deadline }

// MayServe reports whether the node is within a deadline that has never passed.
func (m *Machine) MayServe(now core.Time) bool {
	return !m.ending.began() && m.hasTerm() && now < m.deadline.Until
}

func (m *Machine) hasTerm() bool { return m.deadline.Term != 0 && m.deadline.Term != m.tripped }

// Feed returns until when the watchdog may be fed for this service, which is 0 for not
// at all. Hopeless means that the service is not expected to demote before the reset.
func (m *Machine) Feed() (until core.Time, hopeless bool) {
	if m.armed {
		return m.deadline.Until, false
	}
	return 0, m.failed
}

func (m *Machine) emit(o Order) { m.orders = append(m.orders, o) }

func (m *Machine) newID() uint64 {
	m.lastID++
	return m.lastID
}

func (e Deadline) apply(m *Machine) {
	lost, wasFrozen := m.deadline.Term != 0 && e.Term == 0, m.deadline.Frozen
	m.deadline, m.freeze.owed = core.SetDeadline(e), cmp.Or(e.Confirm, m.freeze.owed)
	m.armed, m.gate.admits = m.armed && m.hasTerm(), m.gate.admits && m.hasTerm()
	if e.LeftActive {
		m.believeActive()
	}
	m.followFreeze(wasFrozen)
	if e.Term != 0 && e.Term != m.lastTerm {
		m.lastTerm, m.demoteAt = e.Term, core.Never // a trip in an earlier term must not demote this one
	}
	// Also in a term that has tripped: the supervisor may not know yet, and put the address back.
	m.checkAt = e.Until
	if e.Term == 0 || m.freezing() {
		m.checkAt = core.Never
	}
	if lost {
		m.demoteSoon("its term is over")
	}
	m.confirm("")
}

// believeActive takes the supervisor's word, which may have learnt from etcd what run_dir has forgotten.
// The mark is written too: it is what has the next instance look for a gate that could not be lifted.
func (m *Machine) believeActive() {
	if !m.mayBeActive && !m.demotedOnce {
		m.mayBeActive = true
		m.emit(WriteMarks{Limit: Briefly})
	}
}

func (e Extended) apply(m *Machine) { m.deadline.Until, m.checkAt = e.Until, e.Until }

// Only a Tick finds that the deadline has passed. So a driver that was itself slow can first hand over a later one that came in time.
func (Tick) apply(m *Machine) {
	if m.ending.began() {
		return
	}
	if m.now >= m.checkAt {
		m.trip()
	}
	if m.now >= m.demoteAt && m.removing == 0 {
		m.demoteAt = core.Never
		m.demoteUnasked(m.demoteWhy)
	}
}

func (m *Machine) trip() {
	m.checkAt = core.Never
	if m.hasTerm() {
		m.tripped, m.armed, m.gate.admits = m.deadline.Term, false, false
		m.killAllButDemotions()
		m.emit(Tell{core.GuardTripped{Term: m.tripped, Why: "the guard saw its deadline pass"}})
		m.demoteSoon("its deadline passed")
	}
	m.removeAddresses()
}

func (m *Machine) removeAddresses() {
	m.removing++
	m.emit(RemoveAddresses{})
}

func (e AddressesRemoved) apply(m *Machine) {
	m.removing--
	m.ending.addressesStay = e.Err != nil
	if pastDeadline := m.deadline.Term != 0 && !m.hasTerm(); e.Err != nil && pastDeadline {
		m.checkAt = m.now + core.GuardHeadStart
	}
}

// demoteSoon demotes the service unless the supervisor asks for that first.
func (m *Machine) demoteSoon(why string) {
	if m.demoteAt == core.Never && !m.byCallback {
		m.demoteAt, m.demoteWhy = m.now+core.GuardHeadStart, why+", and the supervisor does not respond"
	}
}

// The demotion is left to the supervisor's callback, for as long as that may take.
func (CallbackBegan) apply(m *Machine) {
	m.byCallback = true
	m.demoteAt, m.demoteWhy = m.now+m.settings.CallbackTimeout+callbackSlack, "the supervisor stopped responding during the demotion"
}

func (e Updated) apply(m *Machine) {
	m.settings = e.Settings
	m.marks.Version++
	m.gate.rebuildAt = m.now // the addresses may have changed
	if m.deadline.Frozen {
		m.emit(WriteMarks{Limit: MarkLimit})
	}
}

func (MarksLost) apply(m *Machine) { m.emit(WriteMarks{Limit: MarkLimit}) }

func (e WatchdogLost) apply(m *Machine) {
	if m.armed { // the term records a watchdog that no longer proves anything
		m.emit(Tell{core.GuardTripped{Term: m.deadline.Term, Why: "its watchdog has failed: " + e.Err.Error()}})
	}
}

// An answer that nobody awaits any more is one to a step that has been overtaken.
func (e Done) apply(m *Machine) {
	switch {
	case e.ID == 0:
	case len(m.jobs) > 0 && e.ID == m.jobs[0].awaits:
		m.advanceJob(e.Err)
	case e.ID == m.freeze.awaits:
		m.advanceFreeze(e.Err)
	case e.ID == m.gate.awaits:
		m.gateAnswered(e.Err)
	case e.ID == m.ending.awaits:
		m.ending.awaits = 0
	}
}
