package sim

import (
	"cmp"
	"errors"
	"strconv"
	"time"

	"baton/internal/core"
	"baton/internal/guard/rules"
	"baton/internal/record"
	"baton/vip"
)

// supervisor is one instance: the real core, and a model of the daemon around it.
type supervisor struct {
	process
	node      *core.Node
	instance  record.Instance
	stopping  bool
	inherited core.Inherited

	tick, checkup, probing *timer
	reporting              *timer
	stepAt                 time.Duration
	steps                  int // in the moment since, too short for any timer but one that spins

	sessions []*session
	key      record.Key
	seen     *record.Snapshot // the latest that it was handed
	seenAt   time.Duration
	decided  *record.Snapshot // what it had seen when it last asked for a hook
	written  *record.Change   // the latest that it sent
	applied  settings         // the file as it last read it
	host     record.Instance
	gated    bool // as at its start
	// knowsDisk: its settings or its steps have had a storage step. startsDisk: so had those of the latest hook.
	knowsDisk, startsDisk bool
	stepFailed            bool // as it has told the core
	// demotion is the settings whose demotion hook is in force.
	demotion   settings
	handover   rules.Handover
	inForce    addressSet
	unwanted   addressSet // those that its settings have lacked at some time
	raised     bool
	askedAt    time.Duration // when it asked for the latest hook
	deadline   core.SetDeadline
	hookDigest record.Digest // of become_clustered, as it was then
	hook       core.RunHook  // the hook whose result the guard owes
	outbox     []rules.Event // not yet written to the guard
	probe      probe
}

var (
	errPastDeadline = errors.New("the deadline has passed")
	errRunDirFull   = errors.New("run_dir is full")
)

func (h *host) startSupervisor() {
	w, p := h.w, &supervisor{process: process{h: h}, instance: h.newInstance(), host: h.id, gated: h.Gated && !h.WitnessOnly, demotion: h.settings}
	p.inherited = h.inherited()
	cfg := p.readSettings()
	p.inForce, p.handover = addressSetOf(cfg.Addresses), rules.Inherit(cfg.Inherited)
	if p.deadline = p.handover.Deadline; p.deadline.Frozen {
		p.inForce = addressSetOf(cfg.Inherited.Pinned)
	}
	p.node, h.supervisor = core.New(h.clock(), cfg), p
	p.startGuard()
	p.tick = p.newTimer(func() { p.step(core.Tick{}) })
	p.checkup, p.probing = p.newTimer(p.checkHealth), p.newTimer(p.advanceProbe)
	h.log("baton starts")
	w.instanceStarted()
	p.tick.set(w.now)
	p.session(h.Timings.LeaseTTL)
	p.checkup.set(w.now + ms)
	if h.reportsReplication() {
		p.reporting = p.newTimer(p.reportReplica)
		p.reporting.set(w.now + ms)
	}
	p.reportLink()
	p.reportRoom()
	p.reportHost()
}

// readSettings returns what the daemon makes of the host's settings.
func (p *supervisor) readSettings() core.Config {
	h, cfg := p.h, p.h.Config
	p.applied, p.unwanted, h.direct = h.settings, p.unwanted|^addressSetOf(h.Addresses), h.direct && h.Addresses == ""
	cfg.Inherited = p.inherited
	cfg.Instance, cfg.Host, cfg.CheckInterval = p.instance, p.host, h.checkInterval()
	cfg.Demotes, cfg.DemotionTimeout, cfg.NeedsAddress = h.hooks, cmp.Or(h.slowDemotion, h.hookTimeout), h.AddressBeforeHook
	if h.StartsAhead {
		cfg.AddressBeforeHook, cfg.NeedsAddress = true, true
		cfg.MaxRestart, cfg.RestartsOnlySteps = h.MaxRestart, !h.restartHook
	}
	if !h.hooks {
		cfg.ClusterHook = record.NoHook
	}
	cfg.FreshKey = record.Key{1, byte(p.instance >> 8), byte(p.instance >> 16), byte(p.instance >> 24)}
	cfg.AddressLinger = vip.MaxLifetime(cfg.Timings.LeaseTTL) - cfg.Timings.LeaseTTL + time.Second
	cfg.Fencing.Watchdog, cfg.MaxRestart = 2*h.watchdogTimeout, onlyIf(h.restartHook, h.MaxRestart)
	p.knowsDisk = p.knowsDisk || h.sharesDisk || h.service.onDisk
	cfg.Gated, cfg.Fencing.Gate = p.gated, p.gated && !p.knowsDisk
	cfg.SeesStandbys, cfg.DoubtsCopy = h.reportsReplication(), h.reportsReplication()
	if h.heartbeats {
		cfg.Heartbeat = h.udp
	}
	if cfg.WitnessOnly {
		cfg.ChecksActive, cfg.ChecksStandby, cfg.TakesData = false, false, false
	}
	return cfg
}

func (p *supervisor) alive() bool { return p != nil && !p.ended }

func (p *supervisor) running() bool { return p.alive() && !p.frozen }

// posted is an event on its way to the core.
type posted struct {
	p     *supervisor
	event core.Event
}

func (m *posted) happen() {
	if m.p.ready(m) {
		m.p.step(m.event)
	}
}

func (p *supervisor) post(delay time.Duration, event core.Event) {
	if p.alive() {
		p.h.w.schedule(p.h.w.now+delay, &posted{p, event})
	}
}

func (p *supervisor) step(event core.Event) {
	h, w := p.h, p.h.w
	if p.steps++; w.now >= p.stepAt+ms/10 {
		p.stepAt, p.steps = w.now, 0
	} else if p.steps > 1000+4*cap(p.backlog) {
		w.violate(NoSpinning, h.name+" asks to be woken at once, over and over")
	}
	for _, order := range p.node.Step(h.clock(), event) {
		p.obey(order)
	}
	p.tick.set(h.when(p.node.Wake()))
}

func (p *supervisor) obey(order core.Order) {
	h, w := p.h, p.h.w
	switch o := order.(type) {
	case core.SendHeartbeat:
		p.checkHeartbeat()
		p.send(o.To, o.Beat, false)
	case core.SendAck:
		p.send(o.To, o.Beat, true)
	case core.SetDeadline:
		p.setDeadline(o)
	case core.Read:
		p.call(&call{request: o.Request})
	case core.WriteTerm:
		p.call(&call{request: o.Request, term: o.Change})
		if o.Change != p.written && o.Change.Archive != nil {
			h.conduct.bidUnder = p.applied.Takeover
			h.conduct.bidAlone = len(o.Change.Archive.InSync) == 1 || !o.Change.Archive.IsInSync(h.name)
		}
		p.checkFailback(o.Change)
		w.fireAimed(atWrite, h)
	case core.WriteMember:
		p.call(&call{request: o.Request, member: o.Change})
		p.checkFrozenClaim(o.Change.Member)
	case core.RunHook:
		if p.hook.ID != 0 {
			w.violate(OneHook, h.name+" asks for "+string(o.Hook)+" during "+string(p.hook.Hook))
		}
		p.hook, p.decided, p.askedAt, p.hookDigest = o, p.seen, w.now, p.applied.ClusterHook
		p.startsDisk = p.applied.sharesDisk
		p.tellGuard(jobOf(o))
		w.fireAimed(atHook, h)
	case core.KillHook:
		p.tellGuard(rules.Kill{ID: o.ID})
	case core.ShutGate:
		p.tellGuard(rules.ShutGate(o))
	case core.RaiseAddress:
		p.flush() // the deadline is in the guard's socket by now
		var err error
		if p.raised = h.clock() < p.deadline.Until; p.raised {
			h.conduct.instance, h.conduct.term = p.instance, p.deadline.Term
			h.holdAddresses(p.inForce, p.deadline.Until, true)
		} else {
			err = errPastDeadline
		}
		p.post(0, core.AddressRaised{Err: err})
	case core.DropAddress:
		p.raised = false
		h.dropAddresses(p.inForce, "the supervisor took it off")
		p.post(0, core.AddressDropped{})
	case core.SetAddresses:
		p.setAddresses(addressSetOf(o.Addresses))
	case core.UseDemotion:
		p.demotion = p.applied
	case core.LeaveAddress: // nothing else in the model touches the address
	case core.AskPosition:
		if !h.noPosition {
			p.post(w.between(ms, h.hookTime), core.Positioned{Position: record.Position{Term: o.Term, Known: true, Value: h.position}})
		}
	case core.AskPlacement:
		p.place(o)
	case core.ConfirmRoom:
		p.confirmRoom(o)
	case core.SetProbe:
		p.setProbe(o)
	case core.SetKey:
		p.key = o.Key
	case core.CheckHealth:
		p.checkup.set(w.now + ms)
	case core.Transition:
		w.stirred("a change of role")
		p.checkHandover(o)
		if w.tracing {
			h.log(string(o.From), " -> ", string(o.To), " (term ", strconv.FormatUint(o.Term, 10), "): ", o.Why)
		}
	case core.Notice:
		h.log(o.Text)
	case core.Exit:
		p.exit(o.Err)
	default:
		panic("the simulator does not know this order")
	}
}

func (p *supervisor) setDeadline(o core.SetDeadline) {
	h, earlier := p.h, o.Until < p.deadline.Until
	extends := !earlier && o.Term == p.deadline.Term && o.Confirm == 0
	p.deadline = o
	if !o.Frozen && p.seen != nil && !p.seen.Control.Freezes() {
		h.conduct.frozen = false
	}
	if p.raised && h.clock() < o.Until {
		h.holdAddresses(p.inForce, o.Until, earlier)
	}
	p.mindDeadline()
	if extends && len(p.outbox) == 0 && h.guard.running() {
		p.handover.Sent(rules.Deadline(o))
		h.guard.step(rules.Deadline(o)) // the common case, at no cost
		return
	}
	p.tellGuard(rules.Deadline(o))
}

// mindDeadline is the address manager's own check of the deadline.
func (p *supervisor) mindDeadline() {
	if p.raised && p.h.clock() >= p.deadline.Until {
		p.raised = false
		p.h.dropAddresses(p.inForce, "its deadline passed")
	}
}

func (s *settings) checkInterval() time.Duration { return min(time.Second, s.Deadman/2) }

// noticeEnd has a check that watches the process run now.
func (p *supervisor) noticeEnd() {
	if p.alive() && p.h.watchesProcess {
		p.checkup.set(p.h.w.now + ms)
	}
}

func (p *supervisor) checkHealth() {
	h := p.h
	if !h.ChecksActive || h.WitnessOnly {
		return
	}
	p.checkup.set(h.w.now + h.checkInterval())
	p.checkSteps()
	switch cmp.Or(h.health, onlyIf(h.service.wedged && !h.StartsAhead, record.Unfit)) {
	case "":
		p.step(core.Checked{Verdict: core.AsActive, Result: record.Fit})
		p.step(core.Checked{Verdict: core.AsStandby, Result: record.Fit})
	case record.Unfit:
		p.step(core.Checked{Verdict: core.AsActive, Result: record.Unfit, Detail: "the check failed", Final: h.watchesProcess})
		p.step(core.Checked{Verdict: core.AsStandby, Result: record.Unfit, Detail: "the check failed", Final: h.watchesProcess})
	default: // the check hangs
	}
}

// checkSteps finds a wedged service that is a stack. No standby's check shows that.
func (p *supervisor) checkSteps() {
	if failed := p.h.StartsAhead && p.h.service.wedged; failed != p.stepFailed {
		p.stepFailed = failed
		p.step(core.StepsChanged{Failure: onlyIf(failed, "a step has failed")})
	}
}

func (p *supervisor) reportLink() {
	if !p.alive() || p.inForce == 0 {
		return
	}
	p.whenReady(ms/2, func() {
		p.step(core.LinkChanged{Up: !p.h.noCarrier, Why: onlyIf(p.h.noCarrier, "the link has no carrier")})
	})
}

func (p *supervisor) reportHost() {
	if p.alive() {
		p.whenReady(ms/2, func() {
			trouble := cmp.Or(onlyIf(p.h.runDirFull, errRunDirFull.Error()), onlyIf(p.gated && p.h.noNftables, errNoNftables.Error()))
			p.step(core.HostChecked{Trouble: trouble, CannotArm: trouble != ""})
		})
	}
}

func (p *supervisor) exit(err error) {
	h := p.h
	if errors.Is(err, core.ErrDuplicate) {
		h.w.violate(NoFalseAlarm, h.name+" took its own predecessor for a namesake")
	}
	if err != nil {
		h.log("baton exits: ", err.Error())
	} else {
		h.log("baton exits")
	}
	if h.reachesEtcd() {
		p.revokeLeases()
	}
	p.flush()
	p.end(false)
}

func (p *supervisor) kill() {
	if p.alive() {
		p.end(true)
	}
}

func (p *supervisor) end(died bool) {
	p.ended, p.h.supervisor = true, nil
	p.h.guard.loseSupervisor(died)
	p.h.processEnded()
}

func (p *supervisor) freeze() {
	if p.alive() {
		p.frozen = true
	}
}

func (p *supervisor) thaw() {
	if !p.alive() || !p.frozen {
		return
	}
	p.mindDeadline()
	p.wake()
	p.h.w.after(0, p.flush)
	p.watchGuard()
}
