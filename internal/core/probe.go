// No node raises an address until it has shown that no other host has it. This is the first promise.
//
// A holder drops the address by its deadline, unless all of baton's processes there
// are dead or frozen. Its kernel then keeps the address a little longer. So the
// successor needs a release that names the address, a probe that could have heard
// an answer, or the passing of that lifetime.

package core

import (
	"time"

	"baton/internal/record"
)

const (
	// quietRounds is how many probes in a row must go unanswered, so that one lost packet proves nothing.
	quietRounds = 3
	// A switch that inspects ARP shuts a port at 15 packets a second. So the probe hurries only
	// through the rounds that a takeover waits for, at most once in burstGap, and is slow otherwise.
	slowProbe = 250 * time.Millisecond
	burstGap  = time.Second
)

// probe asks the network who has the addresses.
type probe struct {
	order     SetProbe // the zero value while off
	orderedAt Time
	burst     int // the quick rounds that are left
	burstAt   Time
	quiet     int
	latest    Probed
}

func (e Probed) apply(n *Node) {
	p := &n.probe
	if p.order.Interval == 0 {
		return
	}
	p.latest, p.quiet, p.burst = e, p.quiet+1, max(p.burst-1, 0)
	if !e.Quiet {
		p.quiet, p.burst = 0, 0
	}
}

// probeRound is how long a round waits for an answer.
func (n *Node) probeRound() time.Duration {
	return min(max(n.cfg.Timings.FailoverTimeout/40, 5*time.Millisecond), 50*time.Millisecond)
}

// probeLead is how long before a term's end the probe starts, so that it adds no time to the takeover.
func (n *Node) probeLead() time.Duration { return quietRounds*n.probeRound() + n.probeRound()/2 }

// steerProbe starts, paces and stops the probe.
func (n *Node) steerProbe() {
	p, addresses := &n.probe, n.addressesToProbe()
	if addresses == "" {
		if p.order.Interval != 0 {
			*p = probe{}
			n.emit(p.order)
		}
		return
	}
	if addresses != p.order.Addresses {
		*p = probe{burst: quietRounds, burstAt: n.now}
	} else if fellQuiet := p.quiet == 1 && p.burst == 0; fellQuiet && n.now >= p.burstAt+burstGap {
		p.burst, p.burstAt = quietRounds-1, n.now
	}
	order := SetProbe{Interval: slowProbe, Listen: n.probeRound(), Addresses: addresses}
	if p.burst > 0 {
		order.Interval = order.Listen
	}
	t := n.tenure
	wantsRoundNow := t != nil && p.burst == 0 && p.orderedAt < t.vacantSince && !n.probedSinceVacancy(t)
	if order != p.order || wantsRoundNow {
		p.order, p.orderedAt = order, n.now
		n.emit(order)
	}
}

func (n *Node) addressesToProbe() record.Addresses {
	t, rec, all := n.tenure, n.view.Term, n.address.inForce
	switch {
	case !n.cfg.Probe:
	case t != nil && t.phase == fencing:
		if !n.view.Control.Stops() {
			return all.Without(t.freed)
		}
	case t != nil:
		if n.mayGainAddresses() {
			return n.gainedAddresses()
		}
	case rec.IsHeld():
		if all != "" && !n.cfg.WitnessOnly && n.endIsNear() {
			return all
		}
	case n.election.since != Never:
		return all.Without(freedBy(rec))
	}
	return ""
}

// freedBy returns the addresses that the end of t vouches for. t may be nil.
func freedBy(t *record.Term) record.Addresses {
	if t == nil {
		return ""
	}
	return t.Freed
}

// probedSinceVacancy reports whether the latest round was sent after the old holder's
// deadline, up to which it could add the address. Its term outlasted that by more than this margin.
func (n *Node) probedSinceVacancy(t *tenure) bool {
	return n.probe.latest.Sent >= t.vacantSince-n.probeRound()*5/2
}

// shownFree reports whether no other host has the addresses, as far as can be known.
func (n *Node) shownFree(t *tenure, addresses record.Addresses) bool {
	p := &n.probe
	recent := n.probedSinceVacancy(t) && n.now-p.latest.Sent <= slowProbe*5/2
	if quiet := p.order.Addresses == addresses && p.quiet >= quietRounds && recent; n.cfg.Probe && !quiet {
		return false
	}
	// Where nobody can be asked, only time will do.
	asked := n.cfg.Probe && !p.latest.Blind
	return asked || t.number == 1 || n.dueOrWake(t.vacantSince+t.linger)
}

// awaitFreeAddresses holds a takeover back until its addresses are shown to be free.
func (n *Node) awaitFreeAddresses(t *tenure) bool {
	doubtful := n.address.inForce.Without(t.freed)
	if doubtful == "" || n.shownFree(t, doubtful) {
		return true
	}
	if latest := n.probe.latest; latest.Why != "" {
		t.waiting.text = "another host may still have the address (" + latest.Why +
			"); remove it there, or set vip.probe: false if that is proxy ARP"
	} else if !n.cfg.Probe || latest.Blind {
		t.waiting.text = "waiting for the previous holder's kernel to let the address expire"
	}
	return false
}

// linger is the longest that an earlier holder's kernel may keep an address after its term.
// A kernel's timer can be late by an eighth, so a node with a longer lease may keep it longer.
func (n *Node) linger() time.Duration {
	own := n.cfg.Timings.LeaseTTL
	longest := own
	if t := n.view.Term; t != nil {
		longest = max(longest, t.Timings.LeaseTTL)
	}
	for i := range n.view.Members {
		longest = max(longest, n.view.Members[i].Timings.LeaseTTL)
	}
	return n.cfg.AddressLinger + (longest-own)/8
}
