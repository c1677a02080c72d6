package sim

import (
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

const (
	// guardPatience is how long a tripped guard leaves the demotion to the supervisor.
	guardPatience = 100 * ms
	// farewell bounds how long the guard of a dead supervisor tries etcd.
	farewell = 2 * time.Second
)

// guard is the second process. It runs every role hook and knows the deadline.
type guard struct {
	h          *host
	supervisor *supervisor
	frozen     bool

	deadline core.SetDeadline
	alarm    *timer
	tripped  bool
	demoteAt time.Duration // when it demotes unasked
	active   bool          // it knows that the service may be, whatever run_dir says
	pinned   bool          // it has frozen the term
	demoted  bool          // a demotion has succeeded since the last promotion
	failed   bool          // the latest demotion did
	finished *hookRun      // ended while the guard was frozen
	leaving  bool
}

func newGuard(h *host) *guard {
	g := &guard{h: h, demoteAt: never}
	g.alarm = h.w.newTimer(g.catchUp)
	return g
}

func (g *guard) alive() bool { return g != nil && g.h.guard == g }

func (g *guard) running() bool { return g.alive() && !g.frozen }

func (g *guard) mayServe() bool {
	return g.deadline.Term != 0 && !g.tripped && g.h.clock() < g.deadline.Until
}

func (g *guard) setDeadline(o core.SetDeadline) {
	switch o.Term {
	case g.deadline.Term:
	case 0:
		g.tripped, g.demoteAt = false, min(g.demoteAt, g.h.w.now+guardPatience)
	default:
		g.tripped, g.demoteAt = false, never // a trip in an earlier term must not demote this one
	}
	g.deadline = o
	refusal := g.followFreeze()
	g.setAlarm()
	g.h.tendWatchdog()
	if p := g.supervisor; o.Confirm != 0 {
		p.post(g.h.w.between(ms/10, ms), core.DeadlineSet{ID: o.Confirm, CannotFreeze: refusal})
		if p.confirm == o.Confirm {
			p.confirm = 0
		}
	}
}

// followFreeze freezes or thaws the service to match the deadline, or returns why it cannot freeze.
func (g *guard) followFreeze() string {
	switch h := g.h; {
	case g.deadline.Frozen && g.tripped: // too late
	case g.deadline.Frozen && h.runDirFull && !g.pinned:
		return errRunDirFull.Error()
	case g.deadline.Frozen:
		g.pinned, h.frozenMark, h.pinnedMark = true, g.deadline.Term, g.supervisor.guarded()
		h.noteFrozen(g.supervisor)
		h.disarmWatchdog()
	case g.pinned || h.frozenMark != 0 || !h.watchdog.armed && h.watchdogTimeout > 0 && h.service.promoted:
		if g.pinned, h.frozenMark = false, 0; g.active && g.mayServe() {
			h.armWatchdog()
		}
	}
	return ""
}

func (g *guard) setAlarm() {
	at := g.demoteAt
	if g.deadline.Term != 0 && !g.tripped {
		at = min(at, g.h.when(g.deadline.Until))
	}
	g.alarm.set(at)
}

func (g *guard) obey(order core.Order) {
	h := g.h
	switch o := order.(type) {
	case core.SetDeadline:
		g.setDeadline(o)
	case core.KillHook:
		if h.job != nil && h.job.ID == o.ID {
			g.killHook()
		}
	case core.RunHook:
		g.run(o)
	}
}

func (g *guard) run(o core.RunHook) {
	h, demotion := g.h, o.Hook == core.BecomeStandby
	if demotion {
		g.demoteAt = never
	}
	switch {
	case demotion && g.demoted:
		g.report(o.ID, true, "")
	case demotion && h.job != nil && h.job.ID == 0:
		h.job.ID = o.ID // it is under way already
	case !demotion && o.Hook != core.DataChanged && !g.mayServe():
		g.report(o.ID, false, "the deadline has passed")
	case o.Hook == core.BecomeActive && h.runDirFull:
		g.report(o.ID, false, errRunDirFull.Error())
	default:
		if o.Hook == core.BecomeActive {
			h.activeMark, g.active, g.demoted, g.failed = true, true, false, false
			h.armWatchdog()
		}
		h.runHook(g, o)
	}
}

// report hands a hook's result to the supervisor, which owns the hook until it has read that.
func (g *guard) report(id uint64, ok bool, detail string) {
	p := g.supervisor
	var deliver do
	deliver = func() {
		if p.ready(deliver) && p.hook.ID == id {
			p.mayBeActive = p.mayBeActive && !(ok && p.hook.Hook == core.BecomeStandby)
			p.hook = core.RunHook{}
			p.step(core.HookDone{ID: id, OK: ok, Detail: detail})
		}
	}
	if id != 0 {
		g.h.w.after(g.h.w.between(ms/10, ms), deliver)
	}
}

func (g *guard) killHook() {
	if r := g.h.job; r != nil && r.jammed {
		r.ok = false
	} else if r != nil && r.Hook != core.BecomeStandby {
		g.h.killHook()
		g.report(r.ID, false, "killed")
	}
}

// catchUp does whatever has fallen due. A frozen guard does it when it wakes.
func (g *guard) catchUp() {
	if !g.running() {
		return
	}
	h, orphaned := g.h, !g.supervisor.alive()
	if r := g.finished; r != nil {
		g.finished = nil
		g.hookEnded(r)
	}
	trips := !g.tripped && g.deadline.Term != 0 && !g.mayServe()
	if trips {
		g.tripped, g.demoteAt = true, min(g.demoteAt, h.w.now+guardPatience)
		g.supervisor.post(ms/10, core.GuardTripped{Term: g.deadline.Term, Why: "the guard saw its deadline pass"})
	}
	abandoned := orphaned && !g.pinned
	if trips || abandoned {
		h.dropAddresses(g.supervisor.guarded(), "the guard took it off")
		g.killHook()
	}
	if abandoned || h.w.now >= g.demoteAt {
		g.demoteAt = never
		if g.active && h.job == nil && !g.failed {
			h.runHook(g, core.RunHook{Hook: core.BecomeStandby, Term: g.deadline.Term})
		}
	}
	if orphaned && h.job == nil && !g.leaving {
		g.leaving = true
		h.w.after(farewell, g.exit)
		g.call(&call{})
	}
	g.setAlarm()
	h.tendWatchdog()
}

func (g *guard) hookEnded(r *hookRun) {
	h := g.h
	if r.Hook == core.BecomeStandby {
		g.failed, g.demoted, h.watchdog.inUse = !r.ok, r.ok, false
		if r.ok {
			h.activeMark, g.active = false, false
			h.disarmWatchdog()
		}
		h.tendWatchdog()
	}
	g.report(r.ID, r.ok, r.detail)
}

// call is one round of putting a dead supervisor's records in order.
func (g *guard) call(c *call) {
	c.from, c.then = g.h, func(s *record.Snapshot) {
		if !g.running() {
			return
		}
		if s == nil {
			g.h.w.after(100*ms, func() {
				if g.running() {
					g.call(&call{})
				}
			})
			return
		}
		outcome := core.Outcome{Dirty: g.active || g.failed, Demoted: g.demoted, Failed: g.failed, Frozen: g.pinned}
		change := core.WindUp(s, record.Peer{Node: g.h.name, Instance: g.supervisor.instance}, outcome)
		switch m := s.Member(g.h.name); {
		case change != nil:
			g.call(&call{term: change})
		case m != nil && m.Instance == g.supervisor.instance:
			g.call(&call{member: record.MemberChange{Node: m.Node, IfRev: m.Rev}})
		default:
			g.exit()
		}
	}
	c.send()
}

func (g *guard) exit() {
	if g.running() {
		g.h.log("the guard exits")
		g.h.guardEnded()
		g.h.processEnded()
	}
}

func (g *guard) kill() {
	if g.alive() {
		g.h.guardEnded()
		g.h.guardOut()
		g.h.processEnded()
		g.supervisor.watchGuard()
	}
}

func (g *guard) freeze() {
	if g.running() {
		g.frozen = true
		g.h.guardOut()
		g.h.tendWatchdog()
		g.supervisor.watchGuard()
	}
}

func (g *guard) thaw() {
	if g.alive() && g.frozen {
		g.frozen = false
		g.h.guardBack()
		g.catchUp()
		g.h.w.after(0, g.supervisor.flush)
		if g.leaving {
			g.exit()
		}
	}
}
