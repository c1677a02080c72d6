package daemon

import (
	"context"
	"reflect"
	"sync/atomic"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/daemon/health"
	"baton/internal/record"
)

type healthDriver struct {
	current *checker // nil when there is nothing to check
	// previous is the checker that a reload has replaced. Its passes count until current has given
	// each verdict, so that the wait for a new check's first answer costs no deadman.
	previous *checker
	// surroundings are those of the next check command. A reload changes them under a running checker.
	surroundings atomic.Pointer[checkSurroundings]
	advised      int // counts the looks at the commands, so that only the latest is reported
	advice       []string
}

// checker runs one version of the health checks.
type checker struct {
	monitor  *health.Monitor
	stop     context.CancelFunc
	dir      string
	answered [2]bool // by core.Verdict
}

type checkSurroundings struct {
	environ []string
	context hooks.Context
}

// end and ready accept a nil checker.
func (c *checker) end() {
	if c != nil {
		c.stop()
	}
}

func (c *checker) ready() bool {
	return c != nil && c.answered[core.AsActive] && c.answered[core.AsStandby]
}

func (h *healthDriver) kick() {
	if h.current != nil {
		h.current.monitor.Kick()
	}
}

var healthOf = map[health.Verdict]record.Health{
	health.Pass: record.Fit, health.Fail: record.Unfit, health.NoAnswer: record.NotResponding, health.Ended: record.Unfit,
}

func (s *Service) startHealth() {
	s.followSettings()
	s.health.current = s.startChecker()
}

// reloadHealth follows a reload. Checks that are unchanged do not notice it.
func (s *Service) reloadHealth(old config.Health) {
	s.followSettings()
	h := &s.health
	old.Position = s.cfg.Health.Position
	if h.current != nil && h.current.dir == s.cfg.Dir && reflect.DeepEqual(old, s.cfg.Health) {
		return
	}
	if h.previous == nil {
		h.previous = h.current
	} else {
		h.current.end() // it has not answered yet, so the one before it stands in for longer
	}
	if h.current = s.startChecker(); h.current == nil {
		h.endPrevious()
	}
}

func (h *healthDriver) endPrevious() {
	h.previous.end()
	h.previous = nil
}

// followSettings renews what check commands are told, and what status says of all commands.
func (s *Service) followSettings() {
	s.health.surroundings.Store(&checkSurroundings{s.environ(), s.hookContext(core.RunHook{})})
	s.health.advised++
	cfg, look := s.cfg, s.health.advised
	go func() { // it reads scripts, for which neither the service nor its end may wait
		var lines []string
		for _, p := range cfg.CommandWarnings() {
			lines = append(lines, p.Key+": "+p.Cause)
			if look > 1 { // the start logs all warnings itself
				s.log.Warn(p.String())
			}
		}
		s.do(func() {
			if look == s.health.advised && s.ctx.Err() == nil {
				s.health.advice = lines
				s.adviseOnSettings()
			}
		})
	}()
}

// startChecker returns nil when there is nothing to check.
func (s *Service) startChecker() *checker {
	if !s.coreConfig().ChecksStandby {
		return nil
	}
	h := s.cfg.Health
	ctx, stop := context.WithCancel(s.ctx)
	cfg := health.Config{Interval: h.Interval, Deadman: h.Deadman, InStep: s.process.alone, ActiveEnds: health.NewEnds()}
	cfg.Active = s.probe(ctx, "health.active", h.Active, s.callbacks.CheckActive, cfg.ActiveEnds)
	if !h.StandbyAsActive() || s.callbacks.CheckStandby != nil {
		cfg.StandbyEnds = health.NewEnds()
		cfg.Standby = s.probe(ctx, "health.standby", h.Standby, s.callbacks.CheckStandby, cfg.StandbyEnds)
	}
	if s.duty.duty != nil {
		if cfg.Standby == nil {
			cfg.StandbyEnds = health.NewEnds()
			cfg.Standby = s.probe(ctx, "health.standby", h.Standby, s.callbacks.CheckActive, cfg.StandbyEnds)
		}
		cfg.Active, cfg.Standby = s.withDutyProbe(core.AsActive, cfg.Active), s.withDutyProbe(core.AsStandby, cfg.Standby)
	}
	if h.CheckHealth.IsSet() {
		cfg.Both = health.ExitCode(s.checkCommand("check_health", h.CheckHealth))
	}
	c := &checker{stop: stop, dir: s.cfg.Dir}
	c.monitor = health.NewMonitor(cfg, func(r health.Result) { s.do(func() { s.checked(c, r) }) })
	s.workers.Go(func() { c.monitor.Run(ctx) })
	return c
}

func (s *Service) checked(from *checker, r health.Result) {
	h := &s.health
	for verdict, outcome := range [...]health.Outcome{core.AsActive: r.Active, core.AsStandby: r.Standby} {
		standsIn := from == h.previous && !h.current.answered[verdict] && outcome.Verdict == health.Pass
		if outcome.Verdict != health.Unchecked && (from == h.current || standsIn) {
			from.answered[verdict] = true
			s.step(core.Checked{
				Verdict: core.Verdict(verdict), Result: healthOf[outcome.Verdict], Detail: outcome.Detail, Final: outcome.Verdict == health.Ended,
			})
		}
	}
	if h.current.ready() {
		h.endPrevious()
	}
}

func (s *Service) askPosition(term uint64) {
	command := s.checkCommand("health.position", s.cfg.Health.Position)
	position := func(ctx context.Context) (record.Number, error) { return health.Position(ctx, command) }
	if duty := s.duty.duty; duty != nil {
		position = duty.Position
	}
	s.workers.Go(func() {
		value, err := position(s.ctx)
		s.post(core.Positioned{Position: record.Position{Term: term, Known: err == nil, Value: value}, Err: err})
	})
}

// probe returns nil if there is nothing to check. One that watches a process does so until ctx ends.
func (s *Service) probe(ctx context.Context, name string, check config.Check, callback func(context.Context) error, ends health.Ends) health.Probe {
	switch {
	case callback != nil:
		return health.Func(callback)
	case check.TCP != "":
		return health.TCP(check.TCP)
	case check.CA != "":
		return health.HTTPWithCA(check.HTTP, check.CA)
	case check.HTTP != "":
		return health.HTTP(check.HTTP)
	case check.Pidfile != "":
		return health.Pidfile(ctx, check.Pidfile, check.Command.User, ends)
	case check.Process != "":
		return health.Process(ctx, check.Process, ends)
	case check.Systemd != "":
		return health.Systemd(ctx, check.Systemd, ends)
	case check.Ping.IsValid():
		return health.Ping(check.Ping)
	case len(check.All) > 0:
		var probes []health.Probe
		for _, member := range check.All {
			probes = append(probes, s.probe(ctx, name, member, nil, ends))
		}
		return health.All(probes...)
	case check.Command.IsSet():
		return health.Command(s.checkCommand(name, check.Command))
	}
	return nil
}

// checkCommand gives a check the hooks' environment, with the role at the time of each run.
func (s *Service) checkCommand(name string, command hooks.Command) health.Exec {
	return health.Exec{Command: command, Dir: s.cfg.Dir, Env: func() []string {
		around, local := s.health.surroundings.Load(), s.Local()
		c := around.context
		c.Hook, c.Role, c.Term = name, hookRole(local.Role), local.Term
		if local.Records != nil {
			c.Active = local.Records.Active()
		}
		return hooks.Environ(around.environ, c)
	}}
}
