package sim

import (
	"errors"
	"time"

	"baton/hooks"
	"baton/internal/core"
	"baton/internal/guard/rules"
	"baton/internal/record"
)

// recordTimeout bounds how long the guard of a dead supervisor tries etcd.
const recordTimeout = 2 * time.Second

// guard is the second process: the real rules, and a model of the process around them.
type guard struct {
	process
	supervisor *supervisor
	rules      *rules.Machine
	alarm      *timer
	orphaned   bool
	lane       gateLane
}

// startGuard hands the service to a first guard or to a replacement, which kills whatever hook was left.
func (p *supervisor) startGuard() {
	h := p.h
	h.killHook()
	g := &guard{process: process{h: h}, supervisor: p, rules: rules.New(h.clock(), rules.Settings{Gated: p.gated}, h.watchdogTimeout > 0, p.handover)}
	h.guard, g.alarm, p.outbox = g, g.newTimer(func() { g.step(rules.Tick{}) }), p.outbox[:0]
	g.step(rules.Deadline(p.handover.Deadline))
}

func (g *guard) alive() bool { return g != nil && !g.ended }

func (g *guard) running() bool { return g.alive() && !g.frozen }

func (g *guard) step(event rules.Event) {
	for _, order := range g.rules.Step(g.h.clock(), event) {
		g.obey(order)
	}
	g.alarm.set(g.h.when(g.rules.Wake()))
	g.h.updateWatchdog()
}

// answer takes a moment, in which the guard may freeze or die.
func (g *guard) answer(event rules.Event) { g.whenReady(ms/20, func() { g.step(event) }) }

func (g *guard) obey(order rules.Order) {
	switch h := g.h; o := order.(type) {
	case rules.RemoveAddresses:
		h.dropAddresses(g.supervisor.guarded(), "the guard took it off")
		g.answer(rules.AddressesRemoved{})
	case rules.WriteMarks:
		g.answer(rules.Done{ID: o.ID, Err: g.writeMarks()})
	case rules.ArmWatchdog:
		h.watchdog.armed = h.watchdogTimeout > 0
		g.answer(rules.Done{ID: o.ID})
	case rules.ReleaseWatchdog:
		if g.rules.Marks().Frozen != 0 {
			h.noteFrozen(g.supervisor)
		}
		h.disarmWatchdog()
		g.answer(rules.Done{ID: o.ID})
	case rules.StartHook:
		if g.rules.MayStart(h.clock(), &o.Job) {
			h.runHook(g, o)
		} else {
			g.answer(rules.Done{ID: o.ID, Err: rules.ErrPastDeadline})
		}
	case rules.Cancel:
		if r := h.job; r != nil && r.order == o.ID && !r.jammed {
			h.killHook()
			g.answer(rules.Done{ID: o.ID, Err: errors.New("killed")})
		}
	case rules.Tell:
		g.checkLifted(o.Event)
		g.supervisor.hear(g, o.Event)
	case rules.RecordDeath:
		g.recordDeath(o, &call{}, h.w.now+recordTimeout)
	case rules.Finish:
		_ = g.writeMarks() // at worst the next instance demotes once more
		h.w.after(0, func() { g.end("the guard exits") })
	case rules.Log, rules.Unasked:
	default:
		g.obeyGate(order)
	}
}

func (g *guard) writeMarks() error {
	h, want := g.h, g.rules.Marks()
	newMark := want.Active && !h.activeMark || want.Frozen != 0 && h.frozenMark == 0
	if h.runDirFull && newMark {
		return errRunDirFull
	}
	h.activeMark = want.Active || h.activeMark && !want.Demoted
	h.frozenMark, h.pinnedMark = want.Frozen, g.supervisor.guarded()
	return nil
}

// recordDeath sends one request of those that put a dead supervisor's records in order.
func (g *guard) recordDeath(o rules.RecordDeath, c *call, giveUp time.Duration) {
	h, dead := g.h, record.Peer{Node: g.h.name, Instance: g.supervisor.instance}
	c.from, c.then = h, func(s *record.Snapshot) {
		g.whenReady(0, func() {
			if h.w.now >= giveUp {
				return
			}
			if s == nil {
				g.whenReady(100*ms, func() { g.recordDeath(o, &call{}, giveUp) })
				return
			}
			switch change, m := core.AfterSupervisorDeath(s, dead, o.Outcome), s.Member(h.name); {
			case change != nil:
				g.recordDeath(o, &call{term: change}, giveUp)
			case m != nil && m.Instance == dead.Instance:
				g.recordDeath(o, &call{member: record.MemberChange{Node: m.Node, IfRev: m.Rev}}, giveUp)
			default:
				g.step(rules.Done{ID: o.ID})
			}
		})
	}
	c.send()
	g.whenReady(giveUp-h.w.now, func() { g.step(rules.Done{ID: o.ID, Err: errTimeout}) })
}

// loseSupervisor is the end of the link between the two.
func (g *guard) loseSupervisor(died bool) {
	if g.alive() && !g.orphaned {
		g.orphaned = true
		g.whenReady(0, func() { g.step(rules.SupervisorGone{Died: died}) })
	}
}

func (g *guard) end(why string) {
	if g.alive() {
		g.h.log(why)
		g.h.guardEnded()
		g.h.processEnded()
	}
}

func (g *guard) kill() {
	if g.alive() {
		g.h.guardOut()
		g.end("the guard is killed")
		g.supervisor.watchGuard()
	}
}

func (g *guard) freeze() {
	if g.running() {
		g.frozen = true
		g.h.guardOut()
		g.h.updateWatchdog()
		g.supervisor.watchGuard()
	}
}

func (g *guard) thaw() {
	if g.alive() && g.frozen {
		g.h.guardBack()
		g.lane.troubledAt = g.h.w.now
		g.wake()
		g.step(rules.Tick{})
		g.h.w.after(0, g.supervisor.flush)
	}
}

// jobOf is what the daemon makes of the core's order.
func jobOf(o core.RunHook) rules.Job {
	return rules.Job{ID: o.ID, Hook: o.Hook, Context: hooks.Context{Term: o.Term, FenceTarget: o.FenceTarget, Standbys: o.Standbys}}
}
