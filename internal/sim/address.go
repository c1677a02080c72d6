package sim

import (
	"time"

	"baton/internal/core"
	"baton/internal/record"
	"baton/vip"
)

// floating are the addresses that a model service can have.
var floating = [...]string{"192.0.2.100", "192.0.2.101"}

// addressSet has a bit for each of floating.
type addressSet uint8

const everyAddress = addressSet(1<<len(floating) - 1)

func addressSetOf(addresses record.Addresses) (set addressSet) {
	for i, address := range floating {
		set |= onlyIf(addresses.Has(address), addressSet(1<<i))
	}
	return set
}

func (s addressSet) has(i int) bool { return s&(1<<i) != 0 }

func (s addressSet) names() record.Addresses {
	var list []string
	for i, address := range floating {
		if s.has(i) {
			list = append(list, address)
		}
	}
	return record.JoinAddresses(list)
}

// holdAddresses adds or refreshes addresses. The kernel is as late as it can be.
func (h *host) holdAddresses(set addressSet, until core.Time, cut bool) {
	now, lapse := h.clock(), never
	if until != core.Never {
		lapse = h.when(now + vip.MaxLifetime(until-now))
	}
	for i, lifetime := range h.lifetimes {
		if set.has(i) {
			lifetime.set(max(lapse, onlyIf[time.Duration](h.addresses.has(i) && !cut, lifetime.due)))
		}
	}
	if added := set &^ h.addresses; added != 0 {
		h.addresses |= added
		h.logAddresses("address on", added, "")
		h.w.addressesRaised(h, added)
	}
}

func (h *host) dropAddresses(set addressSet, why string) {
	if set &= h.addresses; set == 0 {
		return
	}
	h.addresses, h.conduct.addressExcused = h.addresses&^set, h.conduct.addressExcused&^set
	h.conduct.letOut &^= set
	h.conduct.uncovered &^= set
	for i, lifetime := range h.lifetimes {
		if set.has(i) {
			lifetime.stop()
		}
	}
	h.logAddresses("address off", set, ": "+why)
	if p := h.supervisor; p == nil || set&p.unwanted == 0 {
		h.checkFrozen("loses the address")
	}
}

func (h *host) logAddresses(what string, set addressSet, why string) {
	if h.w.tracing {
		h.log(what, onlyIf(set != 1, " ("+string(set.names())+")"), why)
	}
}

// pinned returns the addresses that the host has with no lifetime.
func (h *host) pinned() (set addressSet) {
	for i, lifetime := range h.lifetimes {
		set |= onlyIf(h.addresses.has(i) && lifetime.due == never, addressSet(1<<i))
	}
	return set
}

// attended returns the addresses that some process of baton's on this host knows of and can take off.
// A new guard beside a frozen supervisor does not count: it has been told of no term.
func (h *host) attended() (set addressSet) {
	if p := h.supervisor; p.running() {
		set = p.inForce
	}
	if g := h.guard; g.running() && (g.rules.Deadline().Term != 0 || !h.supervisor.alive()) {
		set |= g.supervisor.guarded()
	}
	return set
}

// guarded are the addresses that a supervisor has told its guard of.
func (p *supervisor) guarded() addressSet { return p.inForce | addressSetOf(p.applied.Addresses) }

func (p *supervisor) setAddresses(set addressSet) {
	leaving := p.inForce &^ set
	p.inForce = set
	p.h.dropAddresses(leaving, "it is no longer in the settings")
	if p.raised && p.h.clock() < p.deadline.Until {
		p.h.holdAddresses(set, p.deadline.Until, false)
	}
	p.reportLink()
}
