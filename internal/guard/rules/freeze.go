// A freeze or a thaw is confirmed only when it is complete. A frozen service has its
// mark in run_dir before its watchdog stops. A thawed one has its watchdog
// running, and its gate in place, before the next term records them.

package rules

import (
	"cmp"
	"time"

	"baton/internal/core"
)

const (
	// StartLimit is how long a hook waits for run_dir before it fails, unless it is killed first.
	StartLimit = 5 * time.Second
	// MarkLimit is the same for a freeze or a thaw.
	MarkLimit = 2 * time.Second
	// Briefly is for a step that goes on without its mark.
	Briefly = 250 * time.Millisecond
)

// Marks is what run_dir should say of a service. It is only for the next
// instance: the guard goes by its own memory and the supervisor's.
type Marks struct {
	Active  bool
	Ours    bool // the active mark must name this guard's watchdog, whatever an earlier instance wrote
	Demoted bool // only this removes an active mark
	Frozen  uint64
	Version int // of the settings that the frozen mark repeats
}

// Marks returns what run_dir should say now.
func (m *Machine) Marks() Marks {
	marks := m.marks
	promoting := len(m.jobs) > 0 && m.jobs[0].step == marking
	gateRemains := m.gate.used && m.gate.is != gateLifted // the mark has the next instance look for it
	marks.Active, marks.Demoted, marks.Frozen = m.mayBeActive || promoting, m.demotedOnce && !gateRemains, m.freeze.term
	if m.freezing() {
		marks.Frozen = m.deadline.Term
	}
	return marks
}

// freezeStep is what a freeze or a thaw is waiting for.
type freezeStep uint8

const (
	steady freezeStep = iota
	markingFrozen
	stoppingWatchdog
	unmarkingFrozen
	startingWatchdog
)

type freeze struct {
	term    uint64 // whose service the guard leaves alone; or 0
	step    freezeStep
	awaits  uint64
	mustArm bool
	owed    uint64 // the confirmation that was asked for, or 0
}

// freezing reports whether the service is to outlive baton. After the deadline has passed, it is too late for that.
func (m *Machine) freezing() bool { return m.deadline.Frozen && m.hasTerm() && !m.ending.began() }

func (m *Machine) awaitFreeze(step freezeStep) uint64 {
	m.freeze.step, m.freeze.awaits = step, m.newID()
	return m.freeze.awaits
}

// followFreeze starts to freeze or thaw, to match a new deadline. That overtakes whatever was under way.
func (m *Machine) followFreeze(wasFrozen bool) {
	f := &m.freeze
	switch {
	case m.freezing() && f.term != 0:
		m.emit(WriteMarks{Limit: MarkLimit}) // what is frozen stays so, whatever has become of run_dir
		m.secure()
	case m.freezing():
		m.emit(WriteMarks{ID: m.awaitFreeze(markingFrozen), Limit: MarkLimit})
	case wasFrozen:
		f.term, m.marks.Ours, f.mustArm = 0, true, m.watched && m.mayBeActive && !m.armed
		limit := Briefly
		if f.mustArm || m.settings.Gated {
			limit = MarkLimit // a guard that finds the frozen mark undoes watchdog and gate, so the mark must go first
		}
		m.emit(WriteMarks{ID: m.awaitFreeze(unmarkingFrozen), Limit: limit})
	}
}

func (m *Machine) secure() {
	m.freeze.term, m.armed = m.deadline.Term, false
	m.emit(ReleaseWatchdog{ID: m.awaitFreeze(stoppingWatchdog)})
}

func (m *Machine) advanceFreeze(err error) {
	f, step := &m.freeze, m.freeze.step
	f.step, f.awaits = steady, 0
	termIsEnding := m.demoting || !m.MayServe(m.now)
	switch {
	case m.ending.began():
	case step == markingFrozen && err != nil:
		m.confirm(err.Error())
	case step == markingFrozen:
		m.secure()
	case step == stoppingWatchdog:
		m.confirmOrTrip("it cannot freeze, because it cannot stop the watchdog: ", err)
	case step == unmarkingFrozen && termIsEnding:
		f.owed = 0
	case step == unmarkingFrozen && !f.mustArm && (err == nil || !m.settings.Gated):
		m.confirm("")
	case step == unmarkingFrozen && err == nil:
		m.armed = true
		m.emit(ArmWatchdog{ID: m.awaitFreeze(startingWatchdog)})
	default:
		m.confirmOrTrip("it cannot thaw: ", err)
	}
}

func (m *Machine) confirmOrTrip(failure string, err error) {
	if err != nil {
		m.freeze.owed = 0
		m.emit(Tell{core.GuardTripped{Term: m.deadline.Term, Why: failure + err.Error()}})
	}
	m.confirm("")
}

func (m *Machine) confirm(cannotFreeze string) {
	f := &m.freeze
	if f.owed == 0 || f.step != steady || m.gateOutlastsDeadline() || f.term != 0 && !m.gateAtRest() {
		return
	}
	if failure := m.gate.trouble.failure; f.term != 0 && failure != nil {
		cannotFreeze = failure.Error()
	}
	if m.deadline.Frozen && f.term == 0 {
		cannotFreeze = cmp.Or(cannotFreeze, "its deadline has passed")
	}
	m.emit(Tell{core.DeadlineSet{ID: f.owed, CannotFreeze: cannotFreeze}})
	f.owed = 0
}
