package daemon

import (
	"context"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"baton/hooks"
	"baton/internal/core"
	"baton/internal/daemon/health"
	"baton/internal/daemon/heartbeat"
	"baton/internal/record"
	"baton/internal/resource"
	"baton/internal/resource/stack"
)

// dutyDriver joins a replicated step's watch to the core. With no such step, duty is nil.
type dutyDriver struct {
	duty resource.Duty
	seen dutyCue
	// route is how the node finds its own address.
	route atomic.Pointer[dutyRoute]
}

// dutyCue is what a duty must hear of at once.
type dutyCue struct {
	role     core.Role
	revision int64
	members  int
}

type dutyRoute struct {
	advertised netip.Addr
	hints      heartbeat.Hints
}

func (s *Service) isReplicated() bool { return s.cfg.RunsPostgreSQL() }

// withDuty adds to the core's settings what follows from a replicated step.
func (s *Service) withDuty(c core.Config) core.Config {
	if !s.isReplicated() {
		return c
	}
	c.ChecksActive, c.ChecksStandby, c.HasPosition, c.SeesStandbys, c.DoubtsCopy = true, true, true, true, true
	c.Async, c.RestartsOnlySteps = s.cfg.PostgreSQL.Async, false
	c.ClusterHook = digest("a replicated step, and then " + string(c.ClusterHook))
	return c
}

func (s *Service) startDuty() {
	if !s.isReplicated() {
		return
	}
	s.followSettings()
	s.routeDuty()
	e := stack.Configured(s.cfg)[0]
	duty := s.checkSite(e).Open(s.ctx, e.Step).Keep(s.ctx, dutyGroup{s})
	s.duty.duty = duty
	s.workers.Go(func() {
		<-s.ctx.Done()
		select {
		case <-duty.Done():
		case <-time.After(hooks.KillWait): // its disk may hang
		}
	})
}

func (s *Service) routeDuty() {
	if s.isReplicated() {
		s.duty.route.Store(&dutyRoute{s.advertised.Addr(), s.addressHints()})
	}
}

// cueDuty follows each step of the core.
func (s *Service) cueDuty(local *core.Local) {
	d := &s.duty
	if d.duty == nil || local.Records == nil {
		return
	}
	if cue := (dutyCue{local.Role, local.Records.TermRev + local.Records.ControlRev, located(local.Records)}); cue != d.seen {
		d.seen = cue
		d.duty.Wake()
	}
}

// located counts the members that have said where they are.
func located(s *record.Snapshot) (count int) {
	for i := range s.Members {
		if s.Members[i].Copy.Address.IsValid() {
			count++
		}
	}
	return count
}

// orderMode returns what a cluster hook asks of the replicated step, if there is one.
func (s *Service) orderMode(o core.RunHook) *stack.Order {
	if !slices.ContainsFunc(s.stack.list, stack.Entry.IsReplicated) {
		return nil
	}
	mode := &resource.Mode{Standbys: o.Standbys, Least: s.cfg.PostgreSQL.MinSynchronous}
	if records := s.Local().Records; records != nil && records.Term != nil {
		mode.Promised = slices.DeleteFunc(slices.Clone(records.Term.InSync), func(node string) bool { return !slices.Contains(o.Standbys, node) })
	}
	return &stack.Order{Mode: mode}
}

// withDutyProbe has the step's verdict come before the user's own check, which may be nil.
func (s *Service) withDutyProbe(verdict core.Verdict, own health.Probe) health.Probe {
	duty := s.duty.duty
	probe := func(ctx context.Context) health.Outcome {
		status, standby := duty.Check(ctx)
		if verdict == core.AsStandby {
			status = standby
		}
		verdicts := map[resource.State]health.Verdict{
			resource.Running: health.Pass, resource.Stopped: health.Ended, resource.Failed: health.Fail, resource.Unknown: health.NoAnswer,
		}
		return health.Outcome{Verdict: verdicts[status.State], Detail: status.Reason}
	}
	if own == nil {
		return probe
	}
	return health.All(probe, own)
}

// dutyGroup is the service as its duty sees it.
type dutyGroup struct{ s *Service }

func (g dutyGroup) View() resource.View {
	local := g.s.Local()
	return resource.View{
		Config: g.s.settings.Load(), Records: local.Records, Leaving: local.Member.Obstacle == record.Leaving,
		Active: local.Role == core.RoleActive, Standby: local.Role == core.RoleStandby || local.Role == core.RoleStarting,
	}
}

func (g dutyGroup) Read(ctx context.Context) (*record.Snapshot, error) { return g.s.store.Read(ctx) }

func (g dutyGroup) Locate(ctx context.Context) netip.Addr {
	route := g.s.duty.route.Load()
	if route.advertised.IsValid() {
		return route.advertised
	}
	return heartbeat.Locate(ctx, route.hints)
}

func (g dutyGroup) post(event core.Event) {
	g.s.do(func() {
		if g.s.ctx.Err() == nil {
			g.s.step(event)
		}
	})
}

func (g dutyGroup) VerdictsChanged()              { g.s.do(g.s.health.kick) }
func (g dutyGroup) StandbysSeen(keeping []string) { g.post(core.StandbysSeen{Keeping: keeping}) }
func (g dutyGroup) ModeLost(why string)           { g.post(core.ModeLost{Why: why}) }
func (g dutyGroup) CopyChanged(c record.Copy)     { g.post(core.CopyChanged{Copy: c}) }
func (g dutyGroup) Advise(lines []string) {
	g.post(core.Advised{Topic: core.AboutService, Lines: lines})
}
