package daemon

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/daemon/health"
	"baton/internal/record"
	"baton/internal/resource/kinds"
	"baton/internal/resource/stack"
)

// stackDriver adds the steps to the guard's jobs, and checks them between jobs.
//
// A promotion fixes the stack for as long as the service may be active. So a reload
// disturbs no step, and what the core is told must cover the old steps as well as the new.
type stackDriver struct {
	list stack.List // the guard's account
	plan stack.List // the whole stack, from a promotion until a demotion has succeeded
	// above is how many steps the first half of the promotion starts.
	above  int
	job    core.RunHook // the one that is changing the steps, if any
	checks *stepChecks  // nil unless the steps should be running
	// failure outlasts the checks that found it for as long as a restart takes.
	failure string
	// lastFailures stay on show, by the step's name, until the next promotion.
	lastFailures map[string]string

	told   core.StepsChanged
	limits stackLimits // as the core knows them
}

// stepChecks is one run of checks on all steps.
type stepChecks struct {
	stop    context.CancelFunc
	results []health.StepResult
}

// stackLimits are what the core must allow for.
type stackLimits struct {
	stopTime              time.Duration
	storage, needsAddress bool
}

func (s *Service) stackLimits() (limits stackLimits) {
	running := slices.DeleteFunc(slices.Clone(s.stack.list), func(e stack.Entry) bool { return !e.MayRun() && !e.Unknown })
	for _, l := range []stack.List{stack.Configured(s.cfg), s.stack.plan, running} {
		limits.stopTime, limits.storage = max(limits.stopTime, l.StopTime()), limits.storage || l.UsesStorage()
	}
	limits.needsAddress = s.cfg.Stack.NeedsAddress() || s.stack.above < len(s.stack.plan)
	return limits
}

// withStack adds to the core's settings what follows from the stack.
func (s *Service) withStack(c core.Config) core.Config {
	limits, configured := s.stackLimits(), stack.Configured(s.cfg)
	if len(configured) == 0 && limits == (stackLimits{}) {
		return c
	}
	c.DemotionTimeout += limits.stopTime
	if !s.cfg.Fence.WaitSet {
		c.Fencing.Wait += limits.stopTime - configured.StopTime()
	}
	c.Fencing.Gate, c.Fencing.Disk = c.Fencing.Gate && !limits.storage, limits.storage
	c.MaxRestart, c.RestartsOnlySteps = s.cfg.MaxRestart, !s.hasHook(core.Restart)
	if len(configured) > 0 {
		c.AddressBeforeHook = s.cfg.VIP.BeforeHook || s.cfg.Stack.NeedsAddress()
		c.StartsAhead = c.AddressBeforeHook && s.cfg.Stack.AboveAddress() > 0
	}
	c.NeedsAddress = c.NeedsAddress || limits.needsAddress
	return c
}

// inheritStack comes before the core is made.
func (s *Service) inheritStack() {
	d := &s.stack
	d.list, d.lastFailures = s.runDir.steps, map[string]string{}
	if found := s.runDir.inherited; found.Active || found.Frozen != 0 {
		d.plan, d.above = d.list, len(d.list) // the settings must tell whether it needs the address
	}
	d.limits = s.stackLimits()
}

func (s *Service) startStack() {
	s.hooks.guard.OnSteps(func(l stack.List) {
		s.do(func() {
			s.stack.list = l
			s.tellSteps()
		})
	})
	s.do(func() { // in its turn, when the checks' surroundings are in place
		if s.runDir.inherited.Frozen != 0 && s.stack.job.ID == 0 {
			s.startChecks()
		}
		s.replaceGuesses()
		s.tellSteps()
	})
}

// replaceGuesses puts the steps' own timeouts in force once they can be had, unless a reload comes first.
func (s *Service) replaceGuesses() {
	guess := s.settings.Load()
	if !guess.Stack.IsGuessed() || s.ctx.Err() != nil {
		return
	}
	s.workers.Go(func() {
		next, answered := kinds.AwaitAnswers(s.ctx, *guess, func() bool { return s.settings.Load() == guess })
		if !answered {
			return
		}
		next = config.KeepRestartKeys(*guess, next)
		s.do(func() {
			if s.ctx.Err() != nil || !s.settings.CompareAndSwap(guess, &next) {
				return
			}
			s.cfg = next
			s.updateGuard()
			s.step(core.Reconfigured{Config: s.coreConfig()})
			s.log.Info("the steps have told their timeouts", "fence.wait", next.Fence.Wait)
			s.reloadStack()
		})
	})
}

// reloadStack follows a reload, of which the core has been told.
func (s *Service) reloadStack() {
	s.stack.limits = s.stackLimits()
	for _, warning := range s.cfg.StackWarnings() {
		s.log.Warn(warning)
	}
	s.replaceGuesses()
	if s.stackIsOutdated() {
		s.log.Info("the running steps keep their settings; the new stack applies from this node's next promotion")
	}
	s.tellSteps()
}

func (s *Service) stackIsOutdated() bool {
	return s.stack.checks != nil && !slices.EqualFunc(s.stack.list, stack.Configured(s.cfg), stack.Entry.Same)
}

// orderSteps returns what a job must do to the steps before its command, if anything.
func (s *Service) orderSteps(o core.RunHook) *stack.Order {
	d := &s.stack
	var order *stack.Order
	switch {
	case o.Hook == core.BecomeActive && o.Part == core.AfterAddress:
		order = &stack.Order{From: d.above, To: len(d.plan)}
	case o.Hook == core.BecomeActive:
		d.plan, d.above = stack.Configured(s.cfg), s.cfg.Stack.AboveAddress()
		clear(d.lastFailures)
		if len(d.plan) > 0 || len(d.list) > 0 {
			order = &stack.Order{Replace: true, Plan: d.plan, To: len(d.plan)}
		}
		if o.Part == core.AheadOfAddress {
			order.To = d.above
		}
	case o.Hook == core.Restart && d.failure != "":
		// A step that has only begun to fail may be the cause.
		first := slices.IndexFunc(d.checks.results, func(r health.StepResult) bool { return r.Failing })
		order = &stack.Order{Restart: true, From: first, To: len(d.list), Revive: d.list[0].IsReplicated()}
	case o.Hook == core.Restart && slices.ContainsFunc(d.list, stack.Entry.IsReplicated):
		order = &stack.Order{Revive: true}
	case o.Hook == core.BecomeClustered, o.Hook == core.BecomeDeclustered:
		return s.orderMode(o)
	case o.Hook != core.BecomeStandby:
		return nil
	}
	s.stopChecks()
	d.job = o
	s.do(s.tellSteps) // not from within the core's orders
	return order
}

// stepsDone takes the guard's answer to any job.
func (s *Service) stepsDone(done core.HookDone) {
	d := &s.stack
	if done.ID != d.job.ID || s.ctx.Err() != nil {
		return
	}
	job := d.job
	d.job = core.RunHook{}
	switch {
	case job.Hook == core.BecomeStandby && done.OK:
		d.plan = nil
	case job.Hook == core.Restart, job.Hook == core.BecomeActive && job.Part != core.AheadOfAddress && done.OK:
		s.startChecks()
	}
	s.tellSteps()
}

func (s *Service) startChecks() {
	d := &s.stack
	ctx, stop := context.WithCancel(s.ctx)
	checks := &stepChecks{stop: stop, results: make([]health.StepResult, len(d.list))}
	d.checks = checks
	for i, e := range d.list {
		if e.State != record.StepRunning { // whatever a check said, the guard's account would not be true
			checks.results[i] = health.StepResult{Failing: true, Failed: true, Reason: cmp.Or(e.Reason, "it is not running")}
			continue
		}
		if e.IsReplicated() { // its duty gives the node's verdicts
			checks.results[i].Passed = true
			continue
		}
		watch := health.StepWatch{
			Site: s.checkSite(e), Step: e.Step,
			Pace: func() (interval, deadman time.Duration) {
				h := &s.settings.Load().Health
				return h.Interval, h.Deadman
			},
			Deliver: func(r health.StepResult) {
				s.do(func() {
					if d.checks == checks {
						checks.results[i] = r
						s.tellSteps()
					}
				})
			},
		}
		s.workers.Go(func() { watch.Run(ctx) })
	}
}

func (s *Service) stopChecks() {
	if d := &s.stack; d.checks != nil {
		d.checks.stop()
		d.checks = nil
	}
}

func (s *Service) checkSite(e stack.Entry) kinds.Site {
	site := kinds.SiteOf(s.cfg, "check")
	site.Dir, site.Environ, site.Output = e.Dir, s.checkCommand("check", hooks.Command{}).Env, slog.LevelDebug
	site.Log = func(level slog.Level, text string) { s.log.Log(s.ctx, level, text, "step", e.Step.Name) }
	return site
}

// tellSteps tells the core whatever is new about the stack.
func (s *Service) tellSteps() {
	d := &s.stack
	if s.ctx.Err() != nil {
		return
	}
	if limits := s.stackLimits(); limits != d.limits {
		d.limits = limits
		s.step(core.Reconfigured{Config: s.coreConfig()})
	}
	if d.job.Hook != core.Restart {
		d.failure = ""
	}
	var news core.StepsChanged
	for i, r := range d.results() {
		if name := d.list[i].Step.Name; r.Failed {
			d.failure, d.lastFailures[name] = cmp.Or(d.failure, "step "+name+" has failed: "+r.Reason), r.Reason
		}
		news.Untried = news.Untried || !r.Passed
	}
	news.Steps, news.Failure = record.JoinSteps(s.shownSteps()), d.failure
	if news != d.told {
		d.told = news
		s.step(news)
	}
}

// results are those of the checks on the account's steps. Only a guard that demotes unasked changes the account meanwhile, and not its length.
func (d *stackDriver) results() []health.StepResult {
	if d.checks == nil || len(d.checks.results) != len(d.list) {
		return nil
	}
	return d.checks.results
}

// shownSteps are those that may be running, or else those of the settings.
func (s *Service) shownSteps() (shown []record.Step) {
	d, configured := &s.stack, stack.Configured(s.cfg)
	list, results := d.list, d.results()
	if !list.MayRun() && d.checks == nil {
		list = configured
	}
	for i, e := range list {
		step := record.Step{Name: e.Step.Name, State: e.State, Reason: e.Reason}
		switch {
		case results != nil && results[i].Failed:
			step.State, step.Reason = record.StepFailed, results[i].Reason
		case results != nil && results[i].Reason != "":
			step.Reason = results[i].Reason
		case results != nil && !slices.ContainsFunc(configured, e.Same):
			step.Reason = "it runs with earlier settings, until the role next leaves this node"
		case e.State == record.StepFailed:
			d.lastFailures[step.Name] = e.Reason
		case e.State == record.StepStopped && d.lastFailures[step.Name] != "":
			step.Reason = "it last failed with: " + d.lastFailures[step.Name]
		}
		shown = append(shown, step)
	}
	return shown
}
