package sim

import "baton/internal/core"

// tellGuard takes a moment, in which the supervisor may freeze or die.
func (p *supervisor) tellGuard(o core.Order) {
	if p.outbox = append(p.outbox, o); len(p.outbox) == 1 {
		p.h.w.after(p.h.w.between(ms/10, 2*ms), p.flush)
	}
}

func (p *supervisor) flush() {
	if g := p.h.guard; p.running() && g.running() {
		for _, o := range p.outbox {
			g.obey(o)
		}
		p.outbox = p.outbox[:0]
	}
}

// watchGuard replaces a dead guard at once, and a frozen one when it has noticed.
func (p *supervisor) watchGuard() {
	if !p.alive() || p.h.guard.running() {
		return
	}
	h, lost := p.h, p.h.guard
	delay := h.w.between(ms, 20*ms)
	if lost != nil {
		delay = h.w.between(50*ms, 500*ms)
	}
	h.w.after(delay, func() {
		if p.running() && h.guard == lost && !lost.running() {
			p.replaceGuard()
		}
	})
}

func (p *supervisor) replaceGuard() {
	h := p.h
	h.log("the supervisor replaces its guard")
	h.killHook()
	h.guardEnded()
	g := newGuard(h)
	h.guard, g.supervisor, p.outbox = g, p, p.outbox[:0]
	g.active, g.pinned = h.activeMark || p.mayBeActive, h.frozenMark != 0
	h.guardBack()
	g.setDeadline(core.SetDeadline{Term: p.deadline.Term, Until: p.deadline.Until, Confirm: p.confirm, Frozen: p.deadline.Frozen})
	switch {
	case p.hook.ID == 0:
	case p.hook.Hook == core.BecomeStandby:
		g.obey(p.hook)
	default:
		g.report(p.hook.ID, false, "the guard was lost")
	}
}
