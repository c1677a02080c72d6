package daemon

import (
	"context"
	"crypto/rand"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/daemon/heartbeat"
	"baton/internal/daemon/web"
	"baton/internal/record"
	"baton/internal/store"
	"baton/internal/sys/clock"
)

// Service drives one core. It has no goroutine of its own: whoever posts work
// to an idle service does that work, and all that arrives meanwhile. So a
// heartbeat is answered on the goroutine that read it.
type Service struct {
	serviceSpec
	instance record.Instance
	freshKey record.Key
	socket   localSocket
	database *database // nil without the PostgreSQL driver

	ctx      context.Context // ends when the service closes
	cancel   context.CancelFunc
	workers  sync.WaitGroup
	exited   chan error
	room     roomState
	queued   [core.MemberRequest + 1]atomic.Pointer[queuedWrite]
	settings atomic.Pointer[config.Config] // cfg, for other goroutines

	mu    sync.Mutex
	queue []func()
	busy  bool
	local core.Local

	// The rest belongs to whoever is working the queue.
	node       *core.Node
	meter      *web.Meter
	timer      *clock.Timer
	timerAt    core.Time
	store      *store.Store
	address    addressDriver
	beats      *heartbeat.Group
	advertised netip.AddrPort
	hooks      hookDriver
	notify     notifyDriver
	agents     agentDriver
	health     healthDriver
	stack      stackDriver
	duty       dutyDriver
	host       hostDriver
	lease      leaseDriver
	roster     rosterDriver
}

func startService(spec serviceSpec) *Service {
	// Busy from the start, so that early events wait until all is in place.
	s := &Service{serviceSpec: spec, instance: newInstance(), exited: make(chan error, 1), busy: true}
	rand.Read(s.freshKey[:])
	s.settings.Store(&spec.cfg)
	s.hooks.demotion = s.cfg.Hooks.BecomeStandbyFromActive
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.inheritStack()
	s.startLease()
	s.log.Info("starting", "instance", s.instance, "version", s.coreConfig().Version)
	for _, warning := range s.cfg.Warnings() {
		s.log.Warn(warning)
	}
	s.meter = s.shared.web.Meter(s.cfg.Service, s.hasHook)
	s.node = core.New(clock.Now(), s.coreConfig())
	s.publishLocal()
	tick := func() { s.do(s.tick) }
	s.timer = s.shared.timers.New(func() { s.runOffLoop(tick) })
	s.store = store.New(s.shared.etcd, s.cfg.Etcd.Prefix, s.cfg.Service)
	if !s.process.alone {
		s.store.WriteThrough(s.shared.traffic.writer)
	}
	s.store.Watch(s.ctx, func(revision int64, term *record.Term) { s.post(core.Changed{Revision: revision, Term: term}) })
	s.startHooks()
	s.startStack()
	s.startAddress()
	s.startHeartbeats()
	s.startDuty()
	s.startDatabase()
	s.startHealth()
	s.startHostCheck()
	s.checkAgents()
	s.post(core.Tick{})
	s.work()
	return s
}

// close ends what the service started. The core has exited by then.
func (s *Service) close() {
	// Through the queue, so that no reload is starting workers meanwhile.
	stopped := make(chan struct{})
	s.do(func() {
		s.cancel()
		s.timer.Stop()
		s.leaveLimiter()
		close(stopped)
	})
	<-stopped
	s.workers.Wait()
	s.hooks.guard.Close()
	if s.beats != nil {
		s.beats.Leave()
	}
	s.closeAddress()
}

// post hands the core an event. It may be called from anywhere, and never waits for another caller.
func (s *Service) post(event core.Event) { s.do(func() { s.step(event) }) }

// do runs f alone, now or after the work ahead of it.
func (s *Service) do(f func()) {
	s.mu.Lock()
	s.queue = append(s.queue, f)
	idle := !s.busy
	s.busy = true
	s.mu.Unlock()
	if idle {
		s.work()
	}
}

func (s *Service) work() {
	for next := 0; ; next++ {
		s.mu.Lock()
		if next == len(s.queue) {
			clear(s.queue)
			s.queue, s.busy = s.queue[:0], false
			s.mu.Unlock()
			return
		}
		f := s.queue[next]
		s.mu.Unlock()
		f()
	}
}

// runOffLoop runs f without holding up the caller, if that may be serving other
// services too: the goroutine of the process's timers, or the one that reads its heartbeats.
func (s *Service) runOffLoop(f func()) {
	if s.process.alone {
		f()
	} else {
		go f()
	}
}

func (s *Service) tick() {
	s.timerAt = 0
	s.step(core.Tick{})
}

func (s *Service) step(event core.Event) {
	orders := s.node.Step(clock.Now(), event)
	s.publishLocal()
	for _, order := range orders {
		s.obey(order)
	}
	s.followState()
	s.meter.Step(event, orders)
	if wake := s.node.Wake(); wake != s.timerAt && s.ctx.Err() == nil {
		s.timerAt = wake
		s.timer.Set(wake)
	}
}

func (s *Service) publishLocal() {
	local := s.node.Local()
	s.mu.Lock()
	s.local = local
	s.mu.Unlock()
	s.followRecords(local.Records)
	s.followRoster(&local)
	s.cueDuty(&local)
}

func (s *Service) obey(order core.Order) {
	switch o := order.(type) {
	case core.Read:
		s.read(o.Request)
	case core.WriteTerm:
		s.writeTerm(o)
	case core.WriteMember:
		s.writeMember(o)
	case core.RunHook:
		s.runHook(o)
	case core.KillHook:
		s.killHook(o.ID)
	case core.SetDeadline:
		s.setDeadline(o)
	case core.ShutGate:
		s.hooks.guard.ShutGate(o.ID)
	case core.RaiseAddress:
		s.raiseAddress()
	case core.DropAddress:
		s.dropAddress(o)
	case core.SetAddresses:
		s.setAddresses(o)
	case core.UseDemotion:
		s.hooks.demotion = s.cfg.Hooks.BecomeStandbyFromActive
		s.updateGuard()
	case core.LeaveAddress:
		s.leaveAddress()
	case core.AskPosition:
		s.askPosition(o.Term)
	case core.AskPlacement:
		s.askPlacement(o)
	case core.AskTolerance:
		s.askTolerance(o)
	case core.ConfirmRoom:
		s.confirmRoom(o)
	case core.SetProbe:
		s.setProbe(o)
	case core.SetKey:
		if s.beats != nil {
			s.beats.SetKey(o.Key)
		}
	case core.SendHeartbeat:
		s.beats.Send(o.To, heartbeat.Heartbeat, o.Beat)
	case core.SendAck:
		s.beats.Send(o.To, heartbeat.Ack, o.Beat)
	case core.CheckHealth:
		s.health.kick()
	case core.Transition:
		s.log.Info("role changed", "from", o.From, "to", o.To, "term", o.Term, "why", o.Why)
		s.hooks.caller.roleChanged(o.To)
		s.notify.why = o.Why
	case core.Notice:
		level := slog.LevelInfo
		if o.Warning {
			level = slog.LevelWarn
		}
		s.log.Log(s.ctx, level, o.Text)
	case core.Exit:
		s.log.Info("stopped")
		s.exited <- o.Err
	}
}
