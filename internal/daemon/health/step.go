package health

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/resource/kinds"
	"baton/internal/sys/printable"
)

// StepResult is how a step that has been started stands.
type StepResult struct {
	// Passed: a check has, since the start.
	Passed bool
	// Failing: the latest check has not. Failed: that has lasted a deadman, or the step has ended.
	Failing, Failed bool
	// Reason is why it has Failed, or else why it is degraded. It is the first such, so that it does not keep changing.
	Reason string
}

// StepWatch checks one step. It keeps the deadman itself, since a step has its own
// interval and timeout, either of which may be longer than health.deadman.
type StepWatch struct {
	Site kinds.Site
	Step config.Step
	// Pace returns health.interval, which applies after a failure, and health.deadman.
	Pace func() (interval, deadman time.Duration)
	// Deliver gets each change.
	Deliver func(StepResult)
}

// Run checks at once, and goes on until ctx ends.
func (w StepWatch) Run(ctx context.Context) {
	ends := NewEnds()
	w.Site.Ended = func(reason string) { ends.report(printable.Clean(reason, MaxDetail)) }
	step := w.Site.Open(ctx, w.Step)
	var state stepState
	note := func(status resource.Status, began time.Time) {
		before := state.StepResult
		_, deadman := w.Pace()
		if state.note(status, began, time.Now(), deadman); state.StepResult == before || ctx.Err() != nil {
			return
		}
		if state.Failing && !before.Failing && !state.Failed {
			w.Site.Log(slog.LevelWarn, "the step's check failed: "+status.Reason)
		}
		w.Deliver(state.StepResult)
	}
	for ctx.Err() == nil {
		began := time.Now()
		status := step.Check(ctx)
		select {
		case end := <-ends: // the check may have seen what has ended since
			status = resource.Status{State: resource.Stopped, Reason: end.Detail}
		default:
		}
		note(status, began)
		pause := w.Step.Traits.CheckInterval
		if state.Failing {
			pause, _ = w.Pace()
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause - time.Since(began)):
		case end := <-ends:
			note(resource.Status{State: resource.Stopped, Reason: end.Detail}, began)
		}
	}
}

type stepState struct {
	StepResult
	failingSince time.Time
}

// note takes the answer of a check that ran from began until now.
func (s *stepState) note(status resource.Status, began, now time.Time, deadman time.Duration) {
	if status.State == resource.Running {
		if s.Failed || s.Reason == "" || status.Reason == "" {
			s.Reason = status.Reason
		}
		s.Passed, s.Failing, s.Failed = true, false, false
		return
	}
	if !s.Failing {
		s.Failing, s.failingSince = true, began
	}
	if !s.Failed && (status.State == resource.Stopped || now.Sub(s.failingSince) >= deadman) {
		s.Failed, s.Reason = true, cmp.Or(status.Reason, "it is not running")
	}
}
