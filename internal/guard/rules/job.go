// Hooks run one at a time. Before become_active starts, run_dir has its mark, the watchdog
// runs and the gate is in place, so no failure of baton can leave the service active
// unnoticed. All three are undone only after a demotion has succeeded.

package rules

import (
	"errors"
	"fmt"
	"log/slog"

	"baton/hooks"
	"baton/internal/core"
	"baton/internal/resource/stack"
	"baton/internal/sys/printable"
)

// SelfFence is the last resort after a failed demotion. It proves nothing by
// itself: it is there so that the next demotion succeeds, or the host goes down.
const SelfFence core.Hook = "self_fence"

// ErrPastDeadline is why a hook that needs a term was not started.
var ErrPastDeadline = errors.New("it was not started, because the node's deadline has passed")

// Job is one run of a role hook, and the event that asks for it. Its ID is 0 if the supervisor did not.
type Job struct {
	ID      uint64
	Hook    core.Hook
	Command hooks.Command
	Context hooks.Context
	// Failure is set for a demotion whose callback has already failed.
	Failure string `json:",omitempty"`
	// Steps is what a promotion or a restart does before its command. A demotion stops all steps after its command.
	Steps *stack.Order `json:",omitempty"`
}

// Stops reports whether the job is one that stops the service.
func (j *Job) Stops() bool { return j.Hook == core.BecomeStandby || j.Hook == SelfFence }

// MayStart reports whether j's command may start. Only what stops the service, or is a standby's, may past the deadline.
func (m *Machine) MayStart(now core.Time, j *Job) bool {
	return j.Stops() || j.Hook == core.DataChanged || m.MayServe(now)
}

// jobStep is what a job is waiting for.
type jobStep uint8

const (
	queued    jobStep = iota
	marking           // before become_active
	arming            // likewise
	gating            // likewise
	running           // its command
	releasing         // after a demotion
	lifting           // likewise
	unmarking         // likewise
)

type job struct {
	Job
	step   jobStep
	awaits uint64
	killed bool
	// stopgap marks a demotion that proves nothing, because a frozen supervisor's callback may wake and undo it.
	stopgap bool
}

func (j Job) apply(m *Machine) {
	if j.Hook == core.BecomeStandby {
		m.believeActive()
	}
	m.enqueue(job{Job: j})
}

func (m *Machine) enqueue(j job) {
	if j.Hook == core.BecomeStandby && !j.stopgap {
		m.demoting = true
	}
	m.jobs = append(m.jobs, j)
	if len(m.jobs) == 1 {
		m.advanceJob(nil)
	}
}

func (e Kill) apply(m *Machine) {
	for i := range m.jobs {
		if m.jobs[i].ID == e.ID {
			m.kill(&m.jobs[i])
		}
	}
}

func (m *Machine) killAllButDemotions() {
	for i := range m.jobs {
		m.kill(&m.jobs[i])
	}
}

func (m *Machine) kill(j *job) {
	if !j.Stops() && !j.killed {
		j.killed = true
		m.emit(Cancel{ID: j.awaits})
	}
}

func (m *Machine) await(j *job, step jobStep) uint64 {
	j.step, j.awaits = step, m.newID()
	return j.awaits
}

// advanceJob takes the first job past the step that has ended with err.
func (m *Machine) advanceJob(err error) {
	j := &m.jobs[0]
	demotion := j.Hook == core.BecomeStandby
	switch {
	case j.step == queued && j.Hook == core.BecomeActive:
		m.marks.Ours = true
		m.emit(WriteMarks{ID: m.await(j, marking), Limit: StartLimit})
	case j.step == marking && err == nil && m.MayServe(m.now):
		m.markActive()
		m.emit(ArmWatchdog{ID: m.await(j, arming)})
	case j.step == marking && err == nil:
		m.endJob(ErrPastDeadline)
	case j.step == arming && err == nil && m.gate.used:
		j.step, j.awaits = gating, 0

	case j.step == queued && demotion && j.Failure != "":
		m.recordDemotion(j, errors.New(j.Failure))
	case j.step == queued && demotion && m.demotedOnce: // the guard has just done it unasked
		m.recordDemotion(j, nil)
	case j.step == running && demotion:
		m.recordDemotion(j, err)
	case j.step == releasing || j.step == lifting:
		m.tidyUp(j, err)
	case j.step == unmarking:
		m.endJob(nil) // at worst the next instance demotes once more

	case j.step == running || err != nil:
		m.endJob(err)
	case j.killed:
		m.endJob(errors.New("it was killed before it started"))
	default:
		m.emit(StartHook{ID: m.await(j, running), Job: j.Job})
	}
}

// tidyUp takes a successful demotion past the stop of the watchdog, or the lifting of the gate.
func (m *Machine) tidyUp(j *job, err error) {
	if err != nil {
		m.emit(Log{Level: slog.LevelError, Text: "cannot stop the watchdog: " + err.Error()})
	}
	if j.step == releasing && m.gate.used {
		j.step, j.awaits = lifting, 0
		return
	}
	// Last, because a replacement stops the watchdog only if it finds the mark.
	m.emit(WriteMarks{ID: m.await(j, unmarking), Limit: Briefly})
}

// markActive notes that the service may be active from now on.
func (m *Machine) markActive() {
	m.mayBeActive, m.armed, m.gate.admits, m.demoteAt = true, true, true, core.Never
	m.demotedOnce, m.demoting, m.byCallback, m.failed = false, false, false, false
}

// recordDemotion notes how a demotion ended, and stops either the watchdog or its feeding.
func (m *Machine) recordDemotion(j *job, err error) {
	if err == nil && j.stopgap {
		m.endJob(nil)
		return
	}
	firstFailure := !m.failed
	m.failed, m.armed, m.gate.admits = err != nil, false, false
	if err == nil {
		m.mayBeActive, m.demotedOnce = false, true
		m.emit(ReleaseWatchdog{ID: m.await(j, releasing)})
		return
	}
	if !firstFailure || !m.settings.SelfFence.IsSet() {
		m.endJob(err)
		return
	}
	failure := m.report(j, err)
	j.Hook, j.Command = SelfFence, m.settings.SelfFence
	j.Context.Hook, j.Context.Reason = string(SelfFence), "the demotion failed: "+failure
	m.emit(Log{Job: j.Job, Level: slog.LevelWarn, Text: "running self_fence, because the demotion failed"})
	m.emit(StartHook{ID: m.await(j, running), Job: j.Job})
}

func (m *Machine) endJob(err error) {
	m.report(&m.jobs[0], err)
	m.jobs = m.jobs[1:]
	if len(m.jobs) > 0 {
		m.advanceJob(nil)
	}
}

// report says how j ended, and returns that as text.
func (m *Machine) report(j *job, err error) (failure string) {
	if err != nil {
		failure = printable.Clean(err.Error(), 2*hooks.MaxLastWords)
	}
	switch {
	case j.ID != 0 && j.Hook != SelfFence:
		m.emit(Tell{core.HookDone{ID: j.ID, OK: err == nil, Detail: failure, InStack: stack.IsFailure(err)}})
	case err != nil && j.Hook == SelfFence:
		m.emit(Log{Job: j.Job, Level: slog.LevelWarn, Text: "self_fence failed: " + err.Error()})
	case err != nil:
		m.emit(Log{Level: slog.LevelError, Text: fmt.Sprint(j.Hook, " failed: ", failure)})
	}
	return failure
}

// demoteUnasked starts the demotion, unless there is no need or it has been started already.
func (m *Machine) demoteUnasked(why string) {
	if m.mayBeActive && !m.demoting {
		m.startDemotion(why)
	}
}

func (m *Machine) startDemotion(why string) {
	s := &m.settings
	possible := s.Demote.IsSet() || !s.ByCallback
	m.emit(Unasked{Term: m.lastTerm, Why: why, Possible: possible})
	if !possible {
		return
	}
	j := job{Job: Job{Hook: core.BecomeStandby, Command: s.Demote, Context: s.Context}, stopgap: s.CallbackTimeout > 0 && !m.ending.began()}
	j.Context.Hook, j.Context.Role, j.Context.Term, j.Context.Reason = string(j.Hook), string(core.RoleStandby), m.lastTerm, why
	m.killAllButDemotions()
	m.enqueue(j)
}
