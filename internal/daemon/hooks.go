package daemon

import (
	"context"
	"os"
	"slices"
	"time"

	"baton/hooks"
	"baton/internal/core"
	"baton/internal/guard"
	"baton/internal/sys/printable"
)

// hookDriver has the guard run every role hook. A callback runs here, but
// passes through the guard as an empty hook, which checks the deadline and works
// the watchdog: after the callback for a demotion, and before it for the rest.
type hookDriver struct {
	guard  *guard.Handle
	caller caller
	// demotion is the hook in force, which may lag a reload: see core.UseDemotion.
	demotion hooks.Command
	// ticket is the place in the limiter of a become_active that has not ended; queued until it is sent.
	ticket *ticket
	queued bool
	// after is the callback that follows the guard's answer, if any.
	after  func(context.Context) error
	ctx    context.Context
	cancel context.CancelFunc
}

func (s *Service) runHook(o core.RunHook) {
	if o.Hook == core.TriggerFence && s.usesAgents() {
		s.runAgents(o)
	} else {
		s.startHook(o)
	}
}

func (s *Service) startHook(o core.RunHook) {
	h := &s.hooks
	job := guard.Job{ID: o.ID, Hook: o.Hook, Command: s.command(o.Hook), Context: s.hookContext(o)}
	h.ctx, h.cancel = context.WithCancel(s.ctx)
	callback := s.callbacks.Hooks[o.Hook]
	if job.Steps = s.orderSteps(o); o.Part == core.AheadOfAddress {
		job.Command, callback = hooks.Command{}, nil
	}
	call := h.caller.prepare(callback, job.Context, s.cfg.Hooks.Timeout)
	switch ctx := h.ctx; {
	case o.Hook == core.BecomeActive && (job.Command.IsSet() || job.Steps != nil) && len(s.callbacks.Hooks) == 0:
		s.queueStart(job)
	case len(s.callbacks.Hooks) == 0:
		h.guard.Run(job)
	case o.Hook == core.BecomeStandby:
		h.guard.Demoting()
		s.workers.Go(func() {
			job.Failure = failure(call(ctx))
			h.guard.Run(job)
		})
	default:
		h.after = call
		h.guard.Run(job)
	}
}

// queueStart has the guard run become_active when the limiter lets it through.
func (s *Service) queueStart(job guard.Job) {
	h, t := &s.hooks, &ticket{order: s.cfg.StartOrder, name: s.cfg.Service, limit: s.cfg.MaxStarts}
	t.start = func() {
		s.do(func() {
			if h.ticket == t {
				h.queued = false
				h.guard.Run(job)
			}
		})
	}
	h.ticket, h.queued = t, true
	s.process.startLimiter.enter(t, slices.ContainsFunc(s.process.running(), func(other *Service) bool {
		return other.settings.Load().StartOrder < t.order && other.Local().Role != core.RoleActive
	}))
}

func (s *Service) killHook(id uint64) {
	if s.agents.cancel != nil {
		s.agents.cancel()
		return
	}
	if s.hooks.queued {
		s.do(func() { s.fromGuard(core.HookDone{ID: id, Detail: "it was still waiting for its turn to start"}) })
		s.leaveLimiter()
		return
	}
	s.hooks.cancel()
	s.hooks.guard.Kill(id)
}

func (s *Service) leaveLimiter() {
	if h := &s.hooks; h.ticket != nil {
		s.process.startLimiter.leave(h.ticket)
		h.ticket, h.queued = nil, false
	}
}

func (s *Service) fromGuard(event core.Event) {
	h := &s.hooks
	done, isDone := event.(core.HookDone)
	if !isDone {
		s.step(event)
		return
	}
	s.leaveLimiter()
	s.stepsDone(done)
	call, ctx, cancel := h.after, h.ctx, h.cancel
	if h.after = nil; call == nil || !done.OK || ctx.Err() != nil {
		cancel()
		s.step(s.agents.afterAgents(done))
		return
	}
	s.workers.Go(func() {
		defer cancel()
		done.Detail = failure(call(ctx))
		done.OK = done.Detail == ""
		s.do(func() { s.step(s.agents.afterAgents(done)) })
	})
}

// failure is "" only for success.
func failure(err error) string {
	if err == nil {
		return ""
	}
	return printable.Clean("the callback said: "+err.Error(), hooks.MaxLastWords)
}

// command is what the guard runs for a hook: nothing, if a callback stands in for it.
func (s *Service) command(hook core.Hook) hooks.Command {
	if s.callbacks.Hooks[hook] != nil {
		return hooks.Command{}
	}
	h := &s.cfg.Hooks
	return map[core.Hook]hooks.Command{
		core.BecomeActive: h.BecomeActive, core.BecomeStandby: s.hooks.demotion,
		core.BecomeClustered: h.BecomeClustered, core.BecomeDeclustered: h.BecomeDeclustered,
		core.DataChanged: h.DataChanged, core.Restart: h.Restart, core.TriggerFence: h.TriggerFence,
	}[hook]
}

func (s *Service) environ() []string { return s.cfg.HookEnviron(os.Environ()) }

func (s *Service) hookContext(o core.RunHook) hooks.Context {
	c := hooks.Context{
		Hook: string(o.Hook), Service: s.cfg.Service, Node: s.cfg.Node, Role: hookRole(o.Role), Term: o.Term,
		Reason: o.Reason, VIPs: s.vips(), Active: o.Active, Previous: o.Previous, FenceTarget: o.FenceTarget, Standbys: o.Standbys,
		DataSeq: o.DataSeq,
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

func (s *Service) startHooks() {
	if s.runDir.inherited.Frozen != 0 {
		s.notify.state = hooks.StateActive // as it was under the predecessor
	}
	s.hooks.guard = s.shared.guard.Adopt(s.guardSpec(), s.runDir.inherited, s.runDir.lock.File(), s.log, func(event core.Event) {
		s.do(func() { s.fromGuard(event) })
	})
}

func (s *Service) guardSpec() guard.ServiceSpec {
	var callbackTimeout time.Duration
	if len(s.callbacks.Hooks) > 0 {
		callbackTimeout = s.cfg.Hooks.Timeout
	}
	return guard.ServiceSpec{
		Instance: s.instance, Context: s.hookContext(core.RunHook{}), Addresses: s.guardedAddresses(),
		Files: s.runDir.files, Dir: s.cfg.Dir, Environ: s.environ(),
		Demote: s.hooks.demotion, SelfFence: s.cfg.Hooks.SelfFence, Notify: s.notifyCommand(), State: s.notify.state,
		ByCallback: s.callbacks.Hooks[core.BecomeStandby] != nil, CallbackTimeout: callbackTimeout,
		Watchdog: s.cfg.Fence.Watchdog, Ports: s.cfg.GatedPorts(), Etcd: s.cfg.Etcd, Log: s.cfg.Log, File: s.cfg.File,
		Stack: s.cfg.Stack, Found: s.runDir.steps,
	}
}

// updateGuard tells the guard of changed settings or addresses.
func (s *Service) updateGuard() { s.hooks.guard.Update(s.guardSpec()) }
