package sim

import "time"

// process is what the supervisor and the guard have in common: either can freeze or end at any moment.
type process struct {
	h             *host
	frozen, ended bool
	backlog       []action // what arrived while it was frozen
}

// ready reports whether the process can deal with a now. A frozen one does when it wakes.
func (p *process) ready(a action) bool {
	if p.frozen && !p.ended {
		p.backlog = append(p.backlog, a)
	}
	return !p.frozen && !p.ended
}

func (p *process) wake() {
	p.frozen = false
	for _, a := range p.backlog {
		p.h.w.schedule(p.h.w.now, a)
	}
	p.backlog = p.backlog[:0]
}

func (p *process) own(f do) (guarded do) {
	guarded = func() {
		if p.ready(guarded) {
			f()
		}
	}
	return guarded
}

func (p *process) newTimer(ring do) *timer { return p.h.w.newTimer(p.own(ring)) }

func (p *process) whenReady(delay time.Duration, f do) { p.h.w.after(delay, p.own(f)) }
