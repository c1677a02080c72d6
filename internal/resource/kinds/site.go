package kinds

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/sys/account"
	"baton/internal/sys/bounded"
	"baton/internal/sys/hostlock"
	"baton/internal/sys/printable"
)

// Site is what a caller offers a step. A function that it has no use for may be nil.
type Site struct {
	// Files is the common stem of the node's files in run_dir.
	Files string
	Dir   string
	// Environ returns a hook's environment.
	Environ       func() []string
	Service, Node string
	Logging       config.Log
	Lifeline      *os.File
	// Config is set for a look at the settings.
	Config *config.Config
	// Lane is shared by steps that must not act at the same time, even if one ignores its timeout.
	Lane *bounded.Lane

	Run      func(context.Context, hooks.Spec) hooks.Result
	MayStart func() bool
	Ended    func(reason string)
	Log      func(level slog.Level, text string)
	// Output is the level at which what its programs print is logged.
	Output slog.Level
}

// SiteOf returns the site for a look at the steps of a node that has no role yet. action is BATON_HOOK.
func SiteOf(cfg config.Config, action string) Site {
	c := hooks.Context{Hook: action, Service: cfg.Service, Node: cfg.Node, Role: "standby"}
	for _, p := range cfg.VIP.Addresses {
		c.VIPs = append(c.VIPs, p.Addr().String())
	}
	return Site{
		Files: hostlock.Path(cfg.RunDir, cfg.Service, cfg.Node), Dir: cfg.Dir, Service: cfg.Service, Node: cfg.Node, Logging: cfg.Log, Config: &cfg,
		Environ: func() []string { return hooks.Environ(cfg.HookEnviron(os.Environ()), c) },
	}
}

// Step is a Resource whose calls have their timeouts, and return in time whatever its kind does.
type Step struct {
	resource resource.Resource // nil if this baton does not know the kind
	settings config.Step
	lane     *bounded.Lane
	stall    *stallWatch
}

// Open makes a step, which lasts until life ends. It does nothing else.
func (site Site) Open(life context.Context, step config.Step) Step {
	s := Step{settings: step, lane: cmp.Or(site.Lane, new(bounded.Lane)), stall: &stallWatch{limit: resource.StallLimit}}
	if open := table[step.Kind]; open != nil {
		host := site.Host(step)
		host.Working = s.stall.working
		s.resource = open(life, step, host)
	}
	return s
}

// Host returns a step's surroundings.
func (site Site) Host(step config.Step) resource.Host {
	h := resource.Host{
		Service: site.Service, Node: site.Node, StateDir: site.Files + ".steps", Dir: site.Dir, Logging: site.Logging, Lifeline: site.Lifeline,
		MayStart: site.MayStart, Ended: site.Ended, Log: site.Log, Config: site.Config, Working: func() {},
		Environ: func() []string { return append(site.Environ(), "BATON_STEP="+step.Name) },
	}
	if h.MayStart == nil {
		h.MayStart = func() bool { return false }
	}
	if h.Ended == nil {
		h.Ended = func(string) {}
	}
	if h.Log == nil {
		h.Log = func(slog.Level, string) {}
	}
	if site.Run == nil {
		site.Run = hooks.Run
	}
	h.Run = func(ctx context.Context, spec hooks.Spec) hooks.Result {
		spec.Dir, spec.Env = site.Dir, append(h.Environ(), spec.Env...)
		spec.Command.User = cmp.Or(spec.Command.User, step.User, account.Self)
		if deadline, ok := ctx.Deadline(); ok && spec.Command.Timeout == 0 {
			spec.Command.Timeout = max(time.Until(deadline), time.Millisecond)
		}
		onLine := spec.OnLine
		spec.OnLine = func(line string) {
			if onLine != nil {
				onLine(line)
			}
			h.Log(site.Output, "output: "+step.Hide(line))
		}
		result := site.Run(ctx, spec)
		if result.Cancelled && errors.Is(ctx.Err(), context.DeadlineExceeded) {
			result.Cancelled, result.TimedOut = false, true
		}
		return result
	}
	return h
}

// Start starts the step.
func (s Step) Start(ctx context.Context) error {
	if _, ok := s.resource.(resource.Replicated); ok {
		return s.actReplicated(ctx, resource.Replicated.Start)
	}
	return s.act(ctx, s.settings.Traits.StartTimeout, resource.Resource.Start)
}

// Stop stops the step.
func (s Step) Stop(ctx context.Context) error {
	return s.act(ctx, s.settings.Traits.StopTimeout, resource.Resource.Stop)
}

// Revive restarts a replicated step in place.
func (s Step) Revive(ctx context.Context) error {
	return s.actReplicated(ctx, resource.Replicated.Revive)
}

// SetMode tells a replicated step whom to wait for.
func (s Step) SetMode(ctx context.Context, mode resource.Mode) error {
	return s.actReplicated(ctx, func(r resource.Replicated, ctx context.Context) error { return r.SetMode(ctx, mode) })
}

// Keep begins a replicated step's duty. It returns nil for any other step.
func (s Step) Keep(ctx context.Context, group resource.Group) resource.Duty {
	if r, ok := s.resource.(resource.Replicated); ok {
		return r.Keep(ctx, group)
	}
	return nil
}

func (s Step) actReplicated(ctx context.Context, f func(resource.Replicated, context.Context) error) error {
	return s.stall.watch(ctx, func(ctx context.Context) error {
		return s.act(ctx, config.MaxDuration, func(r resource.Resource, ctx context.Context) error {
			if replicated, ok := r.(resource.Replicated); ok {
				return f(replicated, ctx)
			}
			return errors.New("it is not replicated")
		})
	})
}

// Probe looks whether the step needs stopping.
func (s Step) Probe(ctx context.Context) resource.Status { return s.look(ctx, resource.Resource.Probe) }

// Check asks after a step that has been started.
func (s Step) Check(ctx context.Context) resource.Status { return s.look(ctx, resource.Resource.Check) }

// maxReason leaves room for a program's last words, and for what is said of them.
const maxReason = hooks.MaxLastWords + 150

func (s Step) act(ctx context.Context, timeout time.Duration, f func(resource.Resource, context.Context) error) error {
	outcome, err := call(ctx, s, timeout, f)
	if err = cmp.Or(err, outcome); err != nil {
		return errors.New(printable.Clean(err.Error(), maxReason))
	}
	return nil
}

func (s Step) look(ctx context.Context, f func(resource.Resource, context.Context) resource.Status) resource.Status {
	status, err := call(ctx, s, s.settings.Traits.CheckTimeout, f)
	if err != nil {
		status.Reason = err.Error()
	}
	status.Reason = printable.Clean(status.Reason, maxReason)
	return status
}

// overrun is how long a call may go on after its context has ended: long enough to kill a program.
const overrun = hooks.KillWait + 500*time.Millisecond

// call gives up on f after its timeout and the overrun. The lane's next call then waits for it.
func call[T any](ctx context.Context, s Step, timeout time.Duration, f func(resource.Resource, context.Context) T) (none T, err error) {
	if s.resource == nil {
		return none, fmt.Errorf("this baton cannot run a step of the kind %q", s.settings.Kind)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	patience, giveUp := context.WithCancel(context.Background())
	defer giveUp()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(overrun, giveUp) })()
	var result T
	if s.lane.Do(patience, config.MaxDuration+overrun, func() error { result = f(s.resource, ctx); return nil }) != nil {
		return none, fmt.Errorf("no answer within %v, and the call cannot be ended; look for a hung disk", timeout)
	}
	return result, nil
}
