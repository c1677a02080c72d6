package daemon

import (
	"context"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/health"
	"baton/internal/hooks"
	"baton/internal/record"
)

type healthDriver struct {
	monitor *health.Monitor // nil when there is nothing to check
	stop    context.CancelFunc
}

func (h *healthDriver) end() {
	if h.monitor != nil {
		h.stop()
		h.monitor = nil
	}
}

func (h *healthDriver) kick() {
	if h.monitor != nil {
		h.monitor.Kick()
	}
}

var healthOf = map[health.Verdict]record.Health{
	health.Pass: record.Fit, health.Fail: record.Unfit, health.NoAnswer: record.NotResponding,
}

func (s *Service) startHealth() {
	if !s.coreConfig().ChecksStandby {
		return
	}
	h := s.cfg.Health
	cfg := health.Config{Interval: h.Interval, Deadman: h.Deadman, InStep: s.process.alone, Active: s.probe("health.active", h.Active, s.callbacks.CheckActive)}
	if !h.StandbyAsActive() || s.callbacks.CheckStandby != nil {
		cfg.Standby = s.probe("health.standby", h.Standby, s.callbacks.CheckStandby)
	}
	if h.CheckHealth.IsSet() {
		cfg.Both = health.ExitCode(s.checkCommand("check_health", h.CheckHealth))
	}
	monitor := health.NewMonitor(cfg, func(r health.Result) {
		for verdict, outcome := range [...]health.Outcome{core.AsActive: r.Active, core.AsStandby: r.Standby} {
			if outcome.Verdict != health.Unchecked {
				s.post(core.Checked{Verdict: core.Verdict(verdict), Result: healthOf[outcome.Verdict], Detail: outcome.Detail})
			}
		}
	})
	ctx, stop := context.WithCancel(s.ctx)
	s.health = healthDriver{monitor: monitor, stop: stop}
	s.workers.Go(func() { monitor.Run(ctx) })
}

func (s *Service) askPosition(term uint64) {
	command := s.checkCommand("health.position", s.cfg.Health.Position)
	s.workers.Go(func() {
		value, err := health.Position(s.ctx, command)
		s.post(core.Positioned{Position: record.Position{Term: term, Known: err == nil, Value: value}, Err: err})
	})
}

func (s *Service) probe(name string, check config.Check, callback func(context.Context) error) health.Probe {
	switch {
	case callback != nil:
		return health.Func(callback)
	case check.TCP != "":
		return health.TCP(check.TCP)
	case check.HTTP != "":
		return health.HTTP(check.HTTP)
	case check.Command.IsSet():
		return health.Command(s.checkCommand(name, check.Command))
	}
	return nil
}

// checkCommand gives a check the hooks' environment, with the role at the time of each run.
func (s *Service) checkCommand(name string, command hooks.Command) health.Exec {
	environ, base := s.environ(), s.hookContext(core.RunHook{Hook: core.Hook(name)})
	return health.Exec{Command: command, Dir: s.cfg.Dir, Env: func() []string {
		c, local := base, s.Local()
		c.Role, c.Term = hookRole(local.Role), local.Term
		if local.Records != nil {
			c.Active = local.Records.Active()
		}
		return hooks.Environ(environ, c)
	}}
}

// reloadHealth follows a reload.
func (s *Service) reloadHealth(config.Health) {
	s.health.end()
	s.startHealth()
}
