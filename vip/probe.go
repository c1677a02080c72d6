package vip

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"baton/internal/sys/clock"
)

// Probe says what to ask for, and how often.
type Probe struct {
	// Addresses need not be in the Manager's set.
	Addresses []Address
	// Interval is the time from one round to the next, and Listen how long a round waits for an answer.
	Interval, Listen time.Duration
}

// ProbeRound is the outcome of asking once for every address. It is quiet only if it has neither an answer nor an error.
type ProbeRound struct {
	// SentAt is on clock.Now, from just before the first question left.
	SentAt time.Duration
	// Answered is set if another host claimed an address since the last round, and By then names the address and the MAC.
	Answered bool
	By       string
	// Blind is set if some address is on a link that has no way to ask, so the round says nothing about it.
	Blind bool
	// Err is set if a question could not be sent, or an answer could have been missed.
	Err error
}

// claim is a packet in which the owner of mac said that it holds ip.
type claim struct {
	ip    netip.Addr
	index int
	mac   [6]byte
}

func (c claim) String() string { return fmt.Sprintf("%s at %s", c.ip, net.HardwareAddr(c.mac[:])) }

// probe collects the claims to some addresses.
type probe struct {
	ips []netip.Addr
	// heard, if set, is called for the first claim since the last collection, with the wire's lock held.
	heard func()

	// Guarded by the wire's lock.
	claims []claim
	deaf   error
}

func (p *probe) hear(c claim) {
	const mostClaims = 256
	if len(p.claims) == 0 && p.heard != nil {
		p.heard()
	}
	switch {
	case slices.Contains(p.claims, c):
	case len(p.claims) < mostClaims:
		p.claims = append(p.claims, c)
	default:
		p.deaf = errAnswersLost
	}
}

// prober has a lock of its own, so that a stuck kernel cannot hold up whoever stops it.
type prober struct {
	mu   sync.Mutex
	stop chan struct{}
}

// restart ends the running probe. If another is to follow, it returns the channel that ends that one.
func (p *prober) restart(again bool) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stop != nil {
		close(p.stop)
		p.stop = nil
	}
	if again {
		p.stop = make(chan struct{})
	}
	return p.stop
}

// StartProbe asks who holds the addresses, at once and then round after round, in place of any earlier
// probe. Rounds are reported on the probe's goroutine. They come later than asked if the link's packet budget is spent.
func (m *Manager) StartProbe(spec Probe, report func(ProbeRound)) {
	go m.runProbe(spec, m.prober.restart(true), report)
}

// StopProbe ends probing. It does not wait, so a round that had just ended may still be reported.
func (m *Manager) StopProbe() { m.prober.restart(false) }

func (m *Manager) runProbe(spec Probe, stop <-chan struct{}, report func(ProbeRound)) {
	wire, p := m.host.wire, &probe{ips: ipsOf(spec.Addresses)}
	deaf := wire.listen(p, true)
	defer func() { _ = wire.listen(p, false) }() // a filter left too wide costs only buffer space
	stopped := func(after time.Duration) bool {
		select {
		case <-stop:
		case <-m.host.stop:
		case <-time.After(after):
			select {
			case <-stop:
			default:
				return false
			}
		}
		return true
	}
	for {
		sites, unplaced := m.sitesOf(spec.Addresses)
		if wait := m.budget.spend(1, mostQuestions); wait > 0 {
			if stopped(wait) {
				return
			}
			continue
		}
		round := ProbeRound{SentAt: clock.Now(), Blind: slices.ContainsFunc(sites, func(s site) bool { return s.link.blind })}
		unsent := m.ask(sites)
		if stopped(max(spec.Listen, time.Millisecond)) {
			return
		}
		claims, lost := wire.collect(p)
		if c, found := m.rival(claims, sites); found {
			round.Answered, round.By = true, c.String()
		}
		round.Err = cmp.Or(unplaced, deaf, unsent, lost, m.linksHeld(sites))
		report(round)
		if deaf != nil {
			deaf = wire.listen(p, true)
		}
		if stopped(round.SentAt + spec.Interval - clock.Now()) {
			return
		}
	}
}

// sitesOf looks at the kernel only for addresses that the Manager does not follow already.
func (m *Manager) sitesOf(addrs []Address) ([]site, error) {
	m.mu.Lock()
	followed, sites := slices.Equal(addrs, m.addrs) && len(m.sites) == len(addrs) && m.failure == nil, m.sites
	m.mu.Unlock()
	if followed {
		return sites, nil
	}
	v, err := m.host.look(addrs)
	if err != nil {
		return nil, err
	}
	return v.sites(addrs, sites), nil
}

func (m *Manager) ask(sites []site) error {
	var failures error
	for _, s := range sites {
		var err error
		switch {
		case s.trouble() != "":
			err = errors.New(s.trouble())
		case !s.link.blind:
			var p packet
			if p, err = question(s.link, s.ip()); err == nil {
				err = m.host.wire.send(s.link, p)
			}
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("probe for %s: %w", s.ip(), err))
		}
	}
	return failures
}

// linksHeld fails if a link changed during the round. It asks the kernel, whose event for a lost
// carrier can come a second late.
func (m *Manager) linksHeld(sites []site) error {
	checked := map[int]bool{0: true}
	for _, s := range sites {
		before := s.link
		if checked[before.index] {
			continue
		}
		checked[before.index] = true
		now, err := m.host.conn.link(link{name: before.name})
		if err != nil {
			return err
		}
		now.linkLocal, now.promotes = before.linkLocal, before.promotes // neither bears on hearing
		if now != before {
			m.check(view{}, false)
			return errors.New(cmp.Or(now.trouble(), "interface "+before.name+" changed during the probe"))
		}
	}
	return nil
}

// rival returns the first claim made by another host.
func (m *Manager) rival(claims []claim, sites []site) (claim, bool) {
	for _, c := range claims {
		if slices.ContainsFunc(sites, func(s site) bool { return s.ip() == c.ip && s.link.index == c.index }) && !m.isEcho(c) {
			return c, true
		}
	}
	return claim{}, false
}

// isEcho says whether this host answered itself, through a second interface on the same network.
// The MAC alone does not prove that: with ipvlan, different hosts share one.
func (m *Manager) isEcho(c claim) bool {
	links, _ := m.host.conn.links()
	if !slices.ContainsFunc(links, func(l link) bool { return l.mac == c.mac }) {
		return false
	}
	present, _ := m.host.conn.addresses()
	return slices.ContainsFunc(present, func(k kernelAddr) bool { return k.prefix.Addr() == c.ip })
}
