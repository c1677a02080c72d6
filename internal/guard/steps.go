package guard

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"slices"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/guard/rules"
	"baton/internal/resource"
	"baton/internal/resource/kinds"
	"baton/internal/resource/stack"
	"baton/internal/sys/bounded"
	"baton/internal/sys/hostlock"
)

// StackPath names the account of the steps. It exists while one of them may be running.
func (f Files) StackPath() string { return string(f) + ".stack" }

// steps is the guard's account of the stack. It goes to run_dir for the next instance, and to the supervisor for the next guard.
type steps struct {
	list stack.List
	// version counts the changes, and saved is the one that run_dir has.
	version, saved int
	// mayBeStale: the list is the supervisor's, which may have missed the last word of a guard that died. Only jobs touch it.
	mayBeStale bool
	calls      bounded.Lane
}

// walk returns the means to start and stop the steps during a job.
func (r *jobRun) walk(ctx context.Context) *stack.Walk {
	svc := r.svc
	svc.mu.Lock()
	list := svc.steps.list
	svc.mu.Unlock()
	if svc.steps.mayBeStale && (len(list) > 0 || len(r.spec.Stack) > 0) {
		var stored stack.List
		err := svc.onDisk(ctx, rules.Briefly, func() (err error) {
			if stored, err = stack.Read(svc.files.StackPath()); errors.Is(err, fs.ErrNotExist) {
				return nil
			}
			return err
		})
		if err == nil {
			list = list.Merge(stored)
		}
	}
	svc.steps.mayBeStale = false
	return &stack.Walk{List: list, Actions: stack.Actions{
		Start: func(e stack.Entry) error { return r.startStep(ctx, e) },
		Stop:  func(e stack.Entry) error { return r.stopStep(ctx, e) },
		Revive: func(e stack.Entry) error {
			return r.serveStep(e, "restart", func(step kinds.Step) error { return step.Revive(ctx) })
		},
		SetMode: func(e stack.Entry, mode resource.Mode) error {
			return r.serveStep(e, "mode", func(step kinds.Step) error { return step.SetMode(ctx, mode) })
		},
		Note: func(l stack.List, durable bool) error { return r.noteSteps(ctx, l, durable) },
	}}
}

func (r *jobRun) startStep(ctx context.Context, e stack.Entry) error {
	return r.serveStep(e, "start", func(step kinds.Step) error {
		r.log(logLine{Level: slog.LevelInfo, Step: e.Step.Name, Text: "starting the step"})
		return step.Start(ctx)
	})
}

// serveStep is for what only the holder of a term may do to a step.
func (r *jobRun) serveStep(e stack.Entry, action string, act func(kinds.Step) error) error {
	if !r.mayStart() {
		return rules.ErrPastDeadline
	}
	site := r.site(e, action)
	site.MayStart = r.mayStart
	site.Run = func(ctx context.Context, spec hooks.Spec) hooks.Result {
		spec.MayStart = r.mayStart
		return r.run(ctx, spec, false)
	}
	life, end := context.WithCancel(context.Background())
	defer end()
	return act(site.Open(life, e.Step))
}

func (r *jobRun) stopStep(ctx context.Context, e stack.Entry) error {
	// Otherwise a mistake in its stop command or its timeout could never be mended.
	if i := slices.IndexFunc(r.spec.Stack, func(s config.Step) bool { return s.Corrects(e.Step) }); i >= 0 && e.StopFailed {
		e.Step = r.spec.Stack[i]
	}
	site := r.site(e, "stop")
	site.Run = func(ctx context.Context, spec hooks.Spec) hooks.Result { return r.run(ctx, spec, true) }
	life, end := context.WithCancel(context.Background())
	defer end()
	site.Log(slog.LevelInfo, "stopping the step")
	return site.Open(life, e.Step).Stop(ctx)
}

func (r *jobRun) site(e stack.Entry, action string) kinds.Site {
	c := r.job.Context
	c.Hook = action
	return kinds.Site{
		Files: string(r.svc.files), Dir: e.Dir, Service: c.Service, Node: c.Node, Logging: r.spec.Log,
		Lifeline: r.svc.g.lifeline.watched, Lane: &r.svc.steps.calls,
		Environ: func() []string { return hooks.Environ(r.spec.Environ, c) },
		Log:     func(level slog.Level, text string) { r.log(logLine{Level: level, Step: e.Step.Name, Text: text}) },
	}
}

// noteSteps waits for run_dir only before a start. A demotion needs nothing from it.
func (r *jobRun) noteSteps(ctx context.Context, l stack.List, durable bool) error {
	svc := r.svc
	svc.mu.Lock()
	svc.steps.list = l
	svc.steps.version++
	svc.mu.Unlock()
	svc.tell(reply{Steps: new(append(stack.List{}, l...))}) // never null, which would be no message
	if durable {
		return svc.onDisk(ctx, rules.StartLimit, svc.syncSteps)
	}
	go svc.onDisk(context.Background(), rules.MarkLimit, svc.syncSteps) //nolint:errcheck // at worst a step is stopped once more
	return nil
}

// syncSteps makes run_dir agree with the account. It runs in the disk's lane.
func (svc *service) syncSteps() error {
	svc.mu.Lock()
	list, version, saved, unlocked := svc.steps.list, svc.steps.version, svc.steps.saved, svc.lock == nil
	svc.mu.Unlock()
	path := svc.files.StackPath()
	if lost := list.MayRun() && missing(path); unlocked || version == saved && !lost {
		return nil
	}
	if err := putSteps(svc.files, list); err != nil {
		return err
	}
	svc.mu.Lock()
	defer svc.mu.Unlock()
	svc.steps.saved = version
	return nil
}

func putSteps(f Files, list stack.List) error {
	if !list.MayRun() {
		return remove(f.StackPath())
	}
	text, err := list.Encode()
	if err == nil {
		err = hostlock.EnsureDir(f.dir())
	}
	if err != nil {
		return err
	}
	return replaceFile(f.StackPath(), string(text))
}

// OnSteps has tell called with each change to the account of the steps, before the HookDone of the job that made it.
func (h *Handle) OnSteps(tell func(stack.List)) {
	h.link.mu.Lock()
	defer h.link.mu.Unlock()
	h.onSteps = tell
}

// noteSteps keeps the account for the next guard, and returns a function that passes it on.
func (h *Handle) noteSteps(l stack.List) func() {
	h.state.Steps = l
	if tell := h.onSteps; tell != nil && h.deliver != nil {
		return func() { tell(l) }
	}
	return func() {}
}
