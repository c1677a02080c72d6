package daemon

import (
	"context"
	"os"
	"sync/atomic"

	"baton/internal/clock"
	"baton/internal/core"
	"baton/internal/hooks"
)

// hookRunner runs the role hooks, scripts and callbacks alike.
type hookRunner struct {
	s        *service
	cancel   context.CancelFunc // of the running hook
	deadline atomic.Int64
	caller   caller
}

func newHookRunner(s *service) *hookRunner { return &hookRunner{s: s, cancel: func() {}} }

func (r *hookRunner) setDeadline(o core.SetDeadline) {
	r.deadline.Store(int64(o.Until))
	if o.Confirm != 0 {
		r.s.post(core.DeadlineSet{ID: o.Confirm})
	}
}

func (r *hookRunner) kill() { r.cancel() }

func (r *hookRunner) roleChanged(to core.Role) { r.caller.roleChanged(to) }

func (r *hookRunner) run(o core.RunHook) {
	s := r.s
	ctx, cancel := context.WithCancel(context.Background())
	r.cancel = cancel
	info, demotion := s.hookContext(o), o.Hook == core.BecomeStandby
	spec := hooks.Spec{
		Command: s.command(o.Hook), Dir: s.cfg.Dir, Env: hooks.Environ(s.environ(), info),
		OnLine: func(line string) { s.log.Info("hook output", "hook", o.Hook, "line", line) },
		Ledger: s.place.ledger, LedgerBestEffort: demotion,
		MayStart: func() bool { return demotion || clock.Now() < core.Time(r.deadline.Load()) },
	}
	call := r.caller.prepare(s.callbacks.Hooks[o.Hook], info, s.cfg.Hooks.Timeout)
	s.workers.Go(func() {
		defer cancel()
		err := r.execute(ctx, o.Hook, spec, call)
		done := core.HookDone{ID: o.ID, OK: err == nil}
		if err != nil {
			done.Detail = hooks.Clean(err.Error(), 2*hooks.MaxLastWords)
		}
		s.post(done)
	})
}

// hookError is a hook's failure.
type hookError struct{ hooks.Result }

func (e hookError) Error() string { return e.String() }

func (r *hookRunner) execute(ctx context.Context, hook core.Hook, spec hooks.Spec, call func(context.Context) error) error {
	place := r.s.place
	if hook == core.BecomeActive {
		if err := os.WriteFile(place.activeMark(), nil, 0o600); err != nil {
			return err
		}
	}
	// A hook that outlived SIGKILL could undo a demotion after it was reported.
	survivors := place.ledger.KillLeftover(ctx)
	if err := call(ctx); err != nil {
		return err
	}
	result := hooks.Run(ctx, spec)
	if result.Warning != "" {
		r.s.log.Warn(result.Warning, "hook", hook)
	}
	if !result.OK() {
		return hookError{result}
	}
	if hook == core.BecomeStandby && survivors == nil {
		_ = os.Remove(place.activeMark()) // at worst the next instance demotes once more
	}
	return survivors
}

func (s *service) command(hook core.Hook) hooks.Command {
	h := &s.cfg.Hooks
	switch {
	case s.callbacks.Hooks[hook] != nil:
	case hook == core.BecomeActive:
		return h.BecomeActive
	case hook == core.BecomeStandby:
		return h.BecomeStandbyFromActive
	case hook == core.BecomeClustered:
		return h.BecomeClustered
	case hook == core.BecomeDeclustered:
		return h.BecomeDeclustered
	case hook == core.TriggerFence:
		return h.TriggerFence
	}
	return hooks.Command{}
}

func (s *service) environ() []string { return s.cfg.HookEnviron(os.Environ()) }

func (s *service) hookContext(o core.RunHook) hooks.Context {
	c := hooks.Context{
		Hook: string(o.Hook), Service: s.cfg.Service, Node: s.cfg.Node, Role: hookRole(o.Role), Term: o.Term,
		Reason: o.Reason, VIPs: s.vips(), Active: o.Active, Previous: o.Previous, FenceTarget: o.FenceTarget, Standbys: o.Standbys,
	}
	if o.Hook == core.BecomeActive {
		c.Role = hookRole(core.RoleActive)
	}
	return c
}

// hookRole is BATON_ROLE. Scripts need only tell the active node from the rest.
func hookRole(role core.Role) string {
	if role != core.RoleActive {
		role = core.RoleStandby
	}
	return string(role)
}
