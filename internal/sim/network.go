package sim

import (
	"net/netip"

	"baton/internal/core"
	"baton/internal/record"
)

func (h *host) reaches(to *host) bool { return !h.isolated && !to.isolated && h.blocked&to.bit == 0 }

// packet is a heartbeat or an acknowledgement. Whichever instance has the port gets it.
type packet struct {
	to        *host
	key       record.Key
	isAck     bool
	heartbeat core.Heartbeat
	ack       core.Ack
	reader    *supervisor
}

func (p *supervisor) send(address netip.AddrPort, beat core.Beat, isAck bool) {
	from, w := p.h, p.h.w
	to := w.hosts[address.Port()-1]
	if !from.reaches(to) {
		return
	}
	copies, lossy := 1, from.lossy || to.lossy
	if lossy {
		copies = pick(w, 0, 0, 1, 1, 2)
	}
	for range copies {
		delay := w.between(ms/10, ms/2) + from.slowNet
		if lossy && w.oneIn(3) {
			delay += w.between(0, 2*from.Timings.FailoverTimeout)
		}
		k := w.newPacket()
		k.to, k.key, k.isAck, k.reader = to, p.key, isAck, nil
		k.heartbeat, k.ack = core.Heartbeat{Beat: beat, From: from.udp}, core.Ack{Beat: beat}
		w.schedule(w.now+delay, k)
	}
}

func (w *world) newPacket() *packet {
	last := len(w.spare) - 1
	if last < 0 {
		return new(packet)
	}
	k := w.spare[last]
	w.spare = w.spare[:last]
	return k
}

func (k *packet) happen() {
	if k.reader == nil {
		k.reader = k.to.supervisor
	}
	switch p := k.reader; {
	case p == nil || !p.ready(k):
		return
	case k.key != p.key || !k.to.heartbeats:
	case k.isAck:
		p.step(&k.ack)
	default:
		p.step(&k.heartbeat)
	}
	k.to.w.spare = append(k.to.w.spare, k)
}

// probe is a supervisor's asking who has the address.
type probe struct {
	core.SetProbe
	round     core.Probed
	listening bool
	lost      int // rounds in a row
	// unheard had an address but were cut off, in some round since the last answer.
	unheard hostSet
}

func (p *supervisor) setProbe(o core.SetProbe) {
	pr := &p.probe
	if o.Interval != 0 && o.Addresses != pr.Addresses {
		pr.round, pr.lost = core.Probed{}, 0
		pr.unheard = onlyIf(p.raised || p.deadline.Term != 0 && p.hook.ID != 0, pr.unheard)
	}
	pr.SetProbe, pr.listening = o, false
	p.probing.stop()
	p.advanceProbe()
}

// advanceProbe reports the round that has listened long enough, or sends the next.
func (p *supervisor) advanceProbe() {
	h, pr := p.h, &p.probe
	if pr.Interval == 0 || p.probing.due != never {
		return // stopped or begun again while frozen
	}
	if pr.listening {
		pr.listening, pr.lost = false, onlyIf(pr.round.Quiet, pr.lost)
		p.probing.set(h.w.now + pr.Interval - pr.Listen)
		p.step(pr.round)
		return
	}
	if pr.round.Why != "" && !h.noCarrier {
		pr.unheard = 0
	}
	pr.round, pr.listening = core.Probed{Sent: h.clock(), Quiet: true, Blind: h.noARP}, true
	p.probing.set(h.w.now + pr.Listen)
	if h.noARP {
		return
	}
	if h.noCarrier {
		pr.round.Quiet, pr.round.Why = false, "the link has no carrier"
		return
	}
	for _, other := range h.w.hosts {
		switch {
		case other == h || other.addresses&^other.hidden()&addressSetOf(pr.Addresses) == 0:
		case !h.reaches(other) || !other.reaches(h) || other.noCarrier:
			pr.unheard |= other.bit
		case (h.lossy || other.lossy) && pr.lost < 2: // a third loss would be a cut
			pr.lost++
		default:
			pr.round.Quiet, pr.round.Why = false, "it answers the probe"
		}
	}
}
