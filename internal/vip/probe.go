package vip

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"baton/internal/clock"
)

// ProbeRound is the outcome of asking once for every address. It is quiet only if it has neither an answer nor an error.
type ProbeRound struct {
	// SentAt is on clock.Now, from just before the first question left.
	SentAt time.Duration
	// Answered is set if another host claimed an address during the round, and By then names the address and the MAC.
	Answered bool
	By       string
	// Err is set if a question could not be sent, or an answer could have been missed.
	Err error
}

// claim is a packet in which the owner of mac said that it holds ip.
type claim struct {
	ip    netip.Addr
	index int
	mac   [6]byte
}

type probe struct {
	addrs []Address
	stop  chan struct{}

	// Guarded by the wire's lock.
	claims []claim
	deaf   error
}

func (p *probe) hear(c claim) {
	const mostClaims = 256
	switch {
	case slices.Contains(p.claims, c):
	case len(p.claims) < mostClaims:
		p.claims = append(p.claims, c)
	default:
		p.deaf = errAnswersLost
	}
}

// StartProbe asks who holds the addresses, at once and then round after round, in place of any earlier
// probe. Each round listens for the whole interval and is then reported, on the probe's goroutine.
func (m *Manager) StartProbe(interval time.Duration, report func(ProbeRound)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.stopProbe()
	if m.closed {
		return
	}
	m.probe = &probe{addrs: m.addrs, stop: make(chan struct{})}
	go m.runProbe(m.probe, max(interval, time.Millisecond), report)
}

// StopProbe ends probing. It does not wait, so a round that had just ended may still be reported.
func (m *Manager) StopProbe() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.stopProbe()
}

func (m *Manager) stopProbe() {
	if m.probe != nil {
		close(m.probe.stop)
		m.probe = nil
	}
}

func (m *Manager) runProbe(p *probe, interval time.Duration, report func(ProbeRound)) {
	wire := m.host.wire
	deaf := wire.listen(p, true)
	defer func() { _ = wire.listen(p, false) }() // a filter left too wide costs only buffer space
	timer := time.NewTimer(interval)
	defer timer.Stop()
	for {
		round := ProbeRound{SentAt: clock.Now()}
		links := m.currentLinks()
		unsent := m.ask(links)
		timer.Reset(interval)
		select {
		case <-p.stop:
			return
		case <-timer.C:
		}
		claims, lost := wire.collect(p)
		round.By = m.rival(claims, links)
		round.Answered = round.By != ""
		round.Err = cmp.Or(deaf, unsent, lost, m.linksHeld(links))
		select {
		case <-p.stop:
			return
		default:
			report(round)
		}
		if deaf != nil {
			deaf = wire.listen(p, true)
		}
	}
}

// currentLinks needs no copy, because the map is replaced and never changed.
func (m *Manager) currentLinks() map[string]link {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.links
}

func (m *Manager) ask(links map[string]link) error {
	var failures error
	for _, a := range m.addrs {
		l := links[a.Interface]
		var err error
		switch {
		case l.trouble() != "":
			err = errors.New(l.trouble())
		case l.loopback: // no other host can be there
		case !l.ethernet:
			err = fmt.Errorf("interface %s is not Ethernet; set vip.probe to false", l.name)
		default:
			var p packet
			if p, err = question(l, a.Prefix.Addr()); err == nil {
				err = m.host.wire.send(l, p)
			}
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("probe for %s: %w", a.Prefix.Addr(), err))
		}
	}
	return failures
}

// linksHeld fails if a link changed during the round. It asks the kernel, whose event for a lost
// carrier can come a second late.
func (m *Manager) linksHeld(links map[string]link) error {
	for name, before := range links {
		now, err := m.host.conn.link(name)
		if err != nil {
			return err
		}
		if now.index != before.index || now.mac != before.mac || now.flaps != before.flaps || now.carrier != before.carrier {
			m.check(view{}, false)
			return errors.New(cmp.Or(now.trouble(), "interface "+name+" changed during the probe"))
		}
	}
	return nil
}

// rival describes the first claim made by another host, or is empty.
func (m *Manager) rival(claims []claim, links map[string]link) string {
	for _, c := range claims {
		for _, a := range m.addrs {
			if a.Prefix.Addr() == c.ip && links[a.Interface].index == c.index && !m.isEcho(c) {
				return fmt.Sprintf("%s at %s", c.ip, net.HardwareAddr(c.mac[:]))
			}
		}
	}
	return ""
}

// isEcho says whether this host answered itself, through a second interface on the same network.
// The MAC alone does not prove that: with ipvlan, different hosts share one.
func (m *Manager) isEcho(c claim) bool {
	present, _ := m.host.conn.addresses()
	if !slices.ContainsFunc(present, func(k kernelAddr) bool { return k.prefix.Addr() == c.ip }) {
		return false
	}
	links, _ := m.host.conn.links()
	return slices.ContainsFunc(links, func(l link) bool { return l.mac == c.mac })
}
