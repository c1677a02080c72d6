// When the supervisor is gone, the address comes off and the service is demoted,
// unless it is frozen. The guard then tells etcd, so that a successor need not wait
// for a timeout. It keeps the host lock until then, so no new instance can meddle.
//
// That ends the term before its deadline, so a service that may be active is behind a shut gate first.

package rules

import "baton/internal/core"

// endStep is what the guard of a service without a supervisor is waiting for.
type endStep uint8

const (
	supervised endStep = iota
	removingAddresses
	awaitingVerdict
	awaitingSelfFence
	awaitingHooks
	recording
	finished
)

type ending struct {
	step          endStep
	died          bool
	awaits        uint64
	addressesStay bool // their last removal failed
	confessed     bool // etcd has been told that the demotion failed
}

func (e *ending) began() bool { return e.step != supervised }

func (e SupervisorGone) apply(m *Machine) {
	m.ending = ending{step: removingAddresses, died: e.Died}
	// A panic runs the supervisor's deferred calls, and so can say goodbye without having demoted.
	undemoted := m.mayBeActive && !m.demoting
	abandoned := e.Died || undemoted
	if !e.Died {
		m.armed = false // a watchdog that is left running resets the host
	}
	if abandoned && m.freeze.term == 0 {
		m.killAllButDemotions()
		m.removeAddresses()
	}
}

// end takes the ending as far as it can go now.
func (m *Machine) end() {
	for m.ending.began() && m.ending.awaits == 0 && m.endOneStep() {
	}
}

func (m *Machine) endOneStep() bool {
	e, idle := &m.ending, len(m.jobs) == 0 && m.gateAtRest()
	undecided := m.mayBeActive && m.demoting && !m.failed
	switch {
	case e.step == removingAddresses && m.removing == 0:
		e.step = awaitingVerdict
		if m.freeze.term == 0 && e.died {
			m.demoteUnasked("the supervisor died")
		} else if m.freeze.term == 0 {
			m.demoteUnasked("the supervisor left without demoting it")
		}
	case e.step == awaitingVerdict && !undecided && (!m.failed || m.gateAtRest()):
		// The watchdog was fed up to the last deadline, as in any demotion. A successor counts its timeout from the term's end.
		e.step, m.armed, m.gate.admits = awaitingHooks, false, false
		if m.failed && e.died { // the successor can fence meanwhile, and need not wait for self_fence
			e.step, e.confessed = awaitingSelfFence, true
			m.recordDeath()
		}
	case e.step == awaitingSelfFence && idle:
		e.step = awaitingHooks
		if m.failed && m.settings.SelfFence.IsSet() {
			m.startDemotion("self_fence has run")
		}
	case e.step == awaitingHooks && idle: // a killed hook must be dead before its node is declared stopped
		e.step = recording
		if news := !e.confessed || !m.failed; e.died && news {
			m.recordDeath()
		}
	case e.step == recording && m.gateAtRest():
		e.step = finished
		m.emit(Finish{})
	default:
		return false
	}
	return true
}

func (m *Machine) recordDeath() {
	if e := &m.ending; !e.addressesStay {
		e.awaits = m.newID()
		m.emit(RecordDeath{ID: e.awaits, Outcome: core.Outcome{
			MayBeActive: m.mayBeActive || m.failed, Demoted: m.demotedOnce, Failed: m.failed, Frozen: m.freeze.term != 0,
			GateShut: m.gateIsShut(),
		}})
	}
}
