package sim

import (
	"baton/internal/core"
	"baton/internal/guard/rules"
)

// tellGuard takes a moment, in which the supervisor may freeze or die.
func (p *supervisor) tellGuard(event rules.Event) {
	p.handover.Sent(event)
	if p.outbox = append(p.outbox, event); len(p.outbox) == 1 {
		p.h.w.after(p.h.w.between(ms/10, 2*ms), p.flush)
	}
}

func (p *supervisor) flush() {
	if g := p.h.guard; p.running() && g.running() {
		for _, event := range p.outbox {
			g.step(event)
		}
		p.outbox = p.outbox[:0]
	}
}

// hear takes a guard's answer. One from a guard that has been replaced is lost with its link.
func (p *supervisor) hear(from *guard, event core.Event) {
	p.whenReady(p.h.w.between(ms/10, ms), func() {
		if g := p.h.guard; g == nil || g == from {
			p.handover.Heard(event)
			p.deliver(event)
		}
	})
}

func (p *supervisor) deliver(event core.Event) {
	if done, is := event.(core.HookDone); is && done.ID == p.hook.ID {
		p.hook = core.RunHook{}
	}
	p.step(event)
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
	h.guardEnded()
	p.startGuard()
	h.guardBack()
	again, failed := p.handover.LoseGuard()
	if again != nil {
		h.guard.step(*again)
	}
	if failed != nil {
		p.whenReady(ms/10, func() { p.deliver(*failed) })
	}
}
