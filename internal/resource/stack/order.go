package stack

import (
	"errors"
	"slices"

	"baton/internal/record"
	"baton/internal/resource"
)

// Order is what a promotion or a restart asks of the stack.
type Order struct {
	// Replace makes Plan the stack. Steps of an earlier one that it does not begin with are stopped first.
	Replace bool `json:",omitempty"`
	Plan    List `json:",omitempty"`
	// Restart stops the steps that are to be started, first.
	Restart bool `json:",omitempty"`
	// The steps from From, and before To, are started.
	From, To int
	// Revive and Mode are for the replicated step, which comes before the others.
	Revive bool           `json:",omitempty"`
	Mode   *resource.Mode `json:",omitempty"`
}

// Actions are a Walk's means. It has no clock, file or process of its own.
type Actions struct {
	Start, Stop func(Entry) error
	Revive      func(Entry) error
	SetMode     func(Entry, resource.Mode) error
	// Note is told of each change to the account. With durable, it returns nil only once another process could learn of it.
	Note func(l List, durable bool) error
}

// Walk takes a stack up or down, one step at a time, and ends at the first failure.
type Walk struct {
	List List
	Actions
	// Doubt, if set, is why a stop proves nothing: something that could undo it may still be running.
	Doubt error
}

// Follow carries out an order. It stops nothing after a failed start: that is for the demotion or the next restart.
func (w *Walk) Follow(o Order) error {
	if o.Replace {
		if err := w.replace(o.Plan); err != nil {
			return err
		}
	}
	if o.To > len(w.List) {
		return errors.New("the guard's account of the stack is not the supervisor's")
	}
	if err := w.followReplicated(o); err != nil {
		return err
	}
	if o.Restart {
		if err := w.stopFrom(o.From); err != nil {
			return err
		}
	}
	for i := o.From; i < o.To; i++ {
		if err := w.start(i); err != nil {
			return err
		}
	}
	return nil
}

// followReplicated leaves the account alone: whatever comes of it, the step may be running.
func (w *Walk) followReplicated(o Order) error {
	if !o.Revive && o.Mode == nil {
		return nil
	}
	i := slices.IndexFunc(w.List, func(e Entry) bool { return e.IsReplicated() && e.MayRun() })
	if i < 0 {
		return errors.New("the guard's account of the stack has no replicated step that runs")
	}
	e := w.List[i]
	if o.Revive {
		if err := w.Revive(e); err != nil {
			return failure{e.Step.Name + " failed to restart", err}
		}
	}
	if o.Mode != nil {
		if err := w.SetMode(e, *o.Mode); err != nil {
			return failure{e.Step.Name + " failed to change its standbys", err}
		}
	}
	return nil
}

// StopAll stops each step that may be running, from the bottom.
func (w *Walk) StopAll() error { return w.stopFrom(0) }

// replace keeps the running steps that the plan begins with, which a baton that won its role back has inherited.
func (w *Walk) replace(plan List) error {
	plan, w.List = slices.Clone(plan), slices.Clone(w.List)
	kept := 0
	for ; kept < min(len(plan), len(w.List)) && w.List[kept].MayRun() && w.List[kept].Same(plan[kept]); kept++ {
		plan[kept].State = w.List[kept].State
	}
	for i := range w.List {
		w.List[i].Unknown = false
	}
	if err := w.stopFrom(kept); err != nil {
		return err
	}
	w.List = plan
	return w.Note(w.List, false)
}

func (w *Walk) start(i int) error {
	before := w.List[i]
	err := w.set(i, record.StepStarting, nil)
	if err != nil {
		_ = w.put(i, before, false)
		return failure{before.Step.Name + " was not started", err}
	}
	if err := w.Start(w.List[i]); err != nil {
		_ = w.set(i, record.StepFailed, err)
		return failure{before.Step.Name + " failed to start", err}
	}
	return w.set(i, record.StepRunning, nil)
}

func (w *Walk) stopFrom(first int) error {
	for i := len(w.List) - 1; i >= first; i-- {
		e := w.List[i]
		if !e.MayRun() && !e.Unknown {
			continue
		}
		_ = w.set(i, record.StepStopping, nil)
		if err := w.Stop(e); err != nil {
			e.State, e.Reason, e.Unknown, e.StopFailed = record.StepFailed, err.Error(), false, true
			_ = w.put(i, e, false)
			return failure{e.Step.Name + " failed to stop", err}
		}
		if w.Doubt != nil {
			_ = w.set(i, record.StepFailed, w.Doubt)
		} else {
			_ = w.set(i, record.StepStopped, nil)
		}
	}
	return nil
}

// set can fail only before a start. At worst, any other change that is lost makes for one stop too many.
func (w *Walk) set(i int, state record.StepState, cause error) error {
	e := w.List[i]
	e.State, e.Reason, e.Unknown, e.StopFailed = state, "", false, e.StopFailed && state == record.StepStopping
	if cause != nil {
		e.Reason = cause.Error()
	}
	return w.put(i, e, state == record.StepStarting)
}

func (w *Walk) put(i int, e Entry, durable bool) error {
	w.List = slices.Clone(w.List)
	w.List[i] = e
	return w.Note(w.List, durable)
}

type failure struct {
	what  string
	cause error
}

func (f failure) Error() string { return "step " + f.what + ": " + f.cause.Error() }
func (f failure) Unwrap() error { return f.cause }

// IsFailure reports whether err is that of a step, and names it.
func IsFailure(err error) bool { return errors.As(err, new(failure)) }
