package sim

import (
	"errors"
	"strings"
	"time"

	"baton/internal/core"
	"baton/internal/guard/rules"
)

const (
	gateLimit  = 750 * ms // how long the guard waits for the kernel
	kernelTick = 10 * ms  // by which a timeout may be late
)

var (
	errNoNftables = errors.New("nftables does not work")
	errKernelSlow = errors.New("the kernel does not answer")
	errNoGate     = errors.New("there is no such table")
	errStillLocal = errors.New("an address behind it is still on this host")
)

// gate is the kernel's side of fence.ports.
type gate struct {
	exists, filters bool // it has its sets; it has its rules too
	until           time.Duration
	covers          addressSet
	ticket          *rules.AddTicket
	ticketEnds      time.Duration
	keeper          *guard // has shut it, and keeps it so through a flush for as long as it lives
}

// gateLane is the guard's side.
type gateLane struct {
	ticket     *rules.AddTicket
	busy       bool
	troubledAt time.Duration // when the guard was last kept from the kernel
}

// shutsOut reports whether no client could reach the service.
func (h *host) shutsOut() bool {
	return h.gate.keeper.alive() || h.gate.filters && h.w.now >= h.gate.until
}

// hidden returns the addresses that the host has, but does not answer for.
func (h *host) hidden() addressSet { return onlyIf(h.shutsOut(), h.gate.covers&h.addresses) }

// answersFor returns the addresses that the host has and does not hide, but for those that a documented limit excuses.
func (h *host) answersFor() addressSet {
	return h.addresses &^ h.hidden() &^ h.conduct.letOut &^ h.conduct.addressExcused
}

func (g *guard) obeyGate(order rules.Order) {
	h, k := g.h, &g.h.gate
	covers := onlyIf(g.supervisor.gated, g.supervisor.guarded())
	switch o := order.(type) {
	case rules.AddTicket:
		g.lane.ticket = &o
		g.changeGate(o.ID, func() error {
			if k.exists = k.exists || o.Rebuild; !k.exists {
				return errNoGate
			}
			k.ticket, k.ticketEnds = &o, h.when(h.clock()+o.Life+kernelTick)
			return nil
		})
	case rules.OpenGate:
		deadline := g.rules.Deadline().Until
		g.changeGate(o.ID, func() error { return h.openGate(o, g.lane.ticket, covers, deadline) })
	case rules.CloseGate:
		g.changeGate(o.ID, func() error {
			if !k.exists && !g.supervisor.gated {
				return errNoGate
			}
			if !h.shutsOut() {
				h.log("gate shut")
			}
			*k, h.conduct.gateLost = gate{exists: true, filters: true, covers: k.covers | covers, keeper: g}, false
			return nil
		})
	case rules.LiftGate:
		g.changeGate(o.ID, func() error { return h.liftGate(o) })
	default:
		panic("the simulator does not know this order")
	}
}

// changeGate has the kernel make a change, perhaps long after the guard has given up waiting.
func (g *guard) changeGate(id uint64, change func() error) {
	h, lane := g.h, &g.lane
	if lane.busy {
		g.answer(rules.Done{ID: id, Err: errKernelSlow})
		return
	}
	delay := ms / 10
	if h.lateGate > 0 {
		delay += pick(h.w, 0, h.w.between(0, h.lateGate), h.lateGate)
		lane.troubledAt = h.w.now + delay
	}
	if delay > gateLimit {
		g.whenReady(gateLimit, func() { g.step(rules.Done{ID: id, Err: errKernelSlow}) })
	}
	lane.busy = true
	g.whenReady(delay, func() {
		err := errNoNftables
		if !h.noNftables {
			err = change()
		} else {
			lane.troubledAt = h.w.now
		}
		lane.busy = false
		h.checkGate()
		g.answer(rules.Done{ID: id, Err: err})
	})
}

func (h *host) openGate(o rules.OpenGate, ticket *rules.AddTicket, covers addressSet, deadline core.Time) error {
	k := &h.gate
	if k.ticket != ticket || h.w.now >= k.ticketEnds {
		return rules.ErrLate
	}
	if h.shutsOut() && k.covers&^covers&h.addresses != 0 {
		return errStillLocal
	}
	if o.Rebuild && (!k.filters || h.shutsOut()) {
		h.log("gate open")
	}
	k.ticket, k.keeper, k.until = nil, nil, never
	if o.Span >= rules.LeastSpan {
		k.until = h.when(h.clock() + o.Span + kernelTick)
	}
	if k.until > h.when(deadline) {
		h.w.violate(NoOpenGate, h.name+" opens its gate until after its deadline")
	}
	if o.Rebuild {
		h.conduct.uncovered |= k.covers &^ covers & h.addresses
		k.filters, k.covers, h.conduct.gateLost = true, covers, false
	}
	return nil
}

func (h *host) liftGate(o rules.LiftGate) error {
	if o.Purge && h.gate.covers&h.addresses != 0 {
		return errStillLocal
	}
	if h.gate.filters {
		h.log("gate lifted")
	}
	h.gate = gate{}
	return nil
}

// flushGate is a firewall's `flush ruleset`.
func (h *host) flushGate() {
	if !h.gate.exists {
		return
	}
	h.gate, h.conduct.gateLost = gate{keeper: h.gate.keeper, covers: onlyIf(h.gate.keeper.alive(), h.gate.covers)}, true
	if g := h.guard; g.alive() {
		g.answer(rules.GateFlushed{})
		g.awaitRepair()
	} else if !h.supervisor.alive() {
		h.conduct.letOut |= h.addresses
	}
}

// awaitRepair judges a guard that has had every chance to put a flushed gate back.
func (g *guard) awaitRepair() {
	h, flushedAt := g.h, g.h.w.now
	h.w.after(100*ms, func() {
		unhindered := g.running() && g.lane.troubledAt < flushedAt-2*time.Second && h.conduct.flushedAt == flushedAt
		if m := g.rules.Marks(); unhindered && g.supervisor.gated && h.conduct.gateLost && h.service.active && m.Active && m.Frozen == 0 {
			h.w.violate(NoOpenGate, h.name+" does not put its gate back")
		}
	})
	h.conduct.flushedAt = flushedAt
}

// checkGate holds a gate to what a successor would conclude from the record.
func (h *host) checkGate() {
	w, t := h.w, h.w.etcd.records.Term
	if t == nil || w.audit.lost || h.conduct.gateLost {
		return
	}
	holds, entry := t.IsHeld() && t.Holder.Node == h.name, t.Suspect(h.name)
	recorded := (holds || entry != nil) && (!holds || t.Fencing.Gate) && (entry == nil || entry.Fencing.Gate)
	switch {
	case !recorded || !h.service.active:
	case h.service.onDisk:
		w.violate(OneService, h.name+" uses a shared disk, and has a gate on record that spares a successor the wait")
	case !h.gate.filters:
		w.violate(NoOpenGate, h.name+" may be active without the gate that is on record")
	case !holds && !h.shutsOut():
		w.violate(NoOpenGate, h.name+"'s term is over, and its gate still lets clients through")
	}
	for _, other := range w.hosts {
		if other != h && h.answersFor()&other.answersFor() != 0 && !other.conduct.gateLost {
			w.violate(OneAddress, h.name+"'s gate lets out an address that "+other.name+" has")
		}
	}
}

// checkLifted judges a guard's word that a frozen service would outlive baton.
func (g *guard) checkLifted(event core.Event) {
	switch e, is := event.(core.DeadlineSet); {
	case !is || !g.rules.Deadline().Frozen:
	case strings.Contains(e.CannotFreeze, "the gate"):
		g.h.conduct.frozen = false
	case e.CannotFreeze == "" && g.h.gate.filters:
		g.h.w.violate(HandsOff, g.h.name+" is frozen behind a gate that will shut")
	}
}

// goesByGate reports whether a successor had the other's gate to go by, and no proof to wait for.
func goesByGate(successor, other *host) bool {
	told := successor.supervisor.decided.Term
	if told == nil {
		return true // etcd was wiped, and the successor goes by its memory
	}
	entry := told.Suspect(other.name)
	if entry == nil || !entry.Fencing.Gate {
		return false
	}
	return isPresumed(told, other) || !successor.CanFence && entry.Fencing.Watchdog == 0
}

// gateUnrest returns what is wrong with the gate of a host in a group with no faults, or "".
func (h *host) gateUnrest(active bool) string {
	switch wanted := active && h.supervisor.gated; {
	case wanted && (!h.gate.filters || h.shutsOut() || h.gate.covers&h.addresses != h.addresses):
		return "the active's gate is not open"
	case !wanted && h.gate.exists:
		return h.name + " has not lifted its gate"
	}
	return ""
}
