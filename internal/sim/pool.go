package sim

import (
	"cmp"
	"slices"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// The other services of the pool are only a count and a lack of memory on each
// host. What matters here is that the core survives any answer about them.

func (s *settings) limited() bool { return s.Needs.Memory != 0 }

func (s *settings) limit(on bool) {
	s.Needs.Memory, s.Capacity.Memory = onlyIf[int64](on, 1<<30), onlyIf[int64](on, 4<<30)
}

func (w *world) randomPool(s *settings) {
	s.Pooled = !w.oneIn(10)
	s.limit(s.Pooled && w.oneIn(3))
	s.BestEffort, s.TakesData = w.oneIn(10), s.hooks && w.oneIn(4)
	if s.Takeover == record.TakeoverAny && w.oneIn(6) {
		s.Takeover = record.TakeoverOnDemand
	}
}

// place answers from the daemon's copy of the pool.
func (p *supervisor) place(o core.AskPlacement) {
	h, w := p.h, p.h.w
	hosts := slices.Clone(w.hosts)
	slices.SortStableFunc(hosts, func(a, b *host) int { return cmp.Compare(a.load, b.load) })
	answer := core.Placed{Term: o.Term}
	for _, other := range hosts {
		switch m := w.etcd.records.Member(other.name); {
		case h.confused && w.oneIn(3):
			answer.Full = append(answer.Full, other.name)
		case h.confused && w.oneIn(2):
			answer.Ranked = slices.Insert(answer.Ranked, w.intn(len(answer.Ranked)+1), other.name)
		case h.confused || m == nil || !m.Eligible || other.name == o.Lost:
		case other.full:
			answer.Full = append(answer.Full, other.name)
		default:
			answer.Ranked = append(answer.Ranked, other.name)
		}
	}
	if !h.confused {
		p.post(0, answer)
		return
	}
	p.post(pick(w, 0, w.between(0, 300*ms)), answer)
	p.reportRoom()
}

// reportRoom tells the core, a little late, whether the host is full.
func (p *supervisor) reportRoom() {
	if !p.alive() || !p.h.Pooled || !p.h.limited() {
		return
	}
	h, w := p.h, p.h.w
	var report do
	report = func() {
		if p.ready(report) {
			p.step(core.RoomChanged{Full: h.full != (h.confused && w.oneIn(2))})
		}
	}
	w.after(w.between(0, 100*ms), report)
}

// confirmRoom asks etcd, which knows the truth.
func (p *supervisor) confirmRoom(o core.ConfirmRoom) {
	h, w := p.h, p.h.w
	if !h.reachesEtcd() || h.noReplies || h.confused && w.oneIn(2) {
		p.post(pick(w, ms, callTimeout), core.RoomConfirmed{Term: o.Term, Err: errTimeout})
		return
	}
	if !h.full {
		h.conduct.roomFor = o.Term
	}
	p.post(2*h.etcdDelay(), core.RoomConfirmed{Term: o.Term, Fits: !h.full})
}

func (h *host) checkRoom(term uint64) {
	if h.Pooled && h.limited() && h.conduct.roomFor != term && !h.w.audit.lost {
		h.w.violate(NoOvercommit, h.name+" starts become_active, and was never shown to have the memory")
	}
}

// randomClients has applications write data and ask for the service while the faults last.
func (w *world) randomClients(end time.Duration) {
	s := &w.hosts[0].settings
	for range onlyIf(s.TakesData, 1+w.intn(4)) {
		at := w.between(0, end)
		for range 1 + w.intn(3) {
			at += w.between(0, s.hookTime)
			w.schedule(at, do(func() {
				writer := pick(w, w.hosts...)
				if !writer.service.active {
					writer = w.hosts[holderIndex(w.hosts, w.etcd.records.Term)]
				}
				step{fault: findFault("put-data"), target: target{w: w, host: writer}}.take()
			}))
		}
	}
	for range onlyIf(s.Takeover == record.TakeoverOnDemand, w.intn(12)) {
		w.schedule(w.between(0, end), do(step{fault: findFault("demand"), target: target{w: w}}.take))
	}
}
