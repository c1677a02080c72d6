package vip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"baton/internal/hostnet"
	"baton/internal/sys/clock"
	"baton/vip/internal/wire"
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
	// SentAt is on the clock of Now, from just before the first question left.
	SentAt time.Duration
	// Answered is set if another host claimed an address since the last round, and By then names the address and the MAC, for people to read.
	Answered bool
	By       string
	// Blind is set if some address is on a link that has no way to ask, so the round says nothing about it.
	Blind bool
	// Err is set if a question could not be sent, or an answer could have been missed.
	Err error
}

// StartProbe asks who holds the addresses, at once and then round after round, in place of any earlier
// probe. Rounds are reported on the probe's goroutine. They come later than asked if the link's packet budget is spent.
func (m *Manager) StartProbe(spec Probe, report func(ProbeRound)) {
	ctx, stop := context.WithCancel(m.host.ctx)
	m.replaceProbe(&stop)
	go m.runProbe(ctx, spec, report)
}

// StopProbe ends probing. It does not wait, so a round that had just ended may still be reported.
func (m *Manager) StopProbe() { m.replaceProbe(nil) }

func (m *Manager) replaceProbe(next *context.CancelFunc) {
	if stop := m.stopProbe.Swap(next); stop != nil {
		(*stop)()
	}
}

func (m *Manager) runProbe(ctx context.Context, spec Probe, report func(ProbeRound)) {
	p := &wire.Watch{IPs: hostnet.IPs(spec.Addresses)}
	deaf := m.host.wire.Listen(p, true)
	defer func() { _ = m.host.wire.Listen(p, false) }() // a filter left too wide costs only buffer space
	for {
		sites, unplaced := m.sitesOf(spec.Addresses)
		if wait := m.budget.spend(1, mostQuestions); wait > 0 {
			if !clock.Sleep(ctx, wait) {
				return
			}
			continue
		}
		round := ProbeRound{SentAt: clock.Now(), Blind: slices.ContainsFunc(sites, func(s hostnet.Site) bool { return s.Link.Blind })}
		unsent := m.ask(sites)
		if !clock.Sleep(ctx, max(spec.Listen, time.Millisecond)) {
			return
		}
		claims, lost := m.host.wire.Collect(p)
		if c, found := m.rival(claims, sites); found {
			round.Answered, round.By = true, c.String()
		}
		round.Err = cmp.Or(unplaced, deaf, unsent, lost, m.linksHeld(sites))
		report(round)
		if deaf != nil {
			deaf = m.host.wire.Listen(p, true)
		}
		if !clock.Sleep(ctx, round.SentAt+spec.Interval-clock.Now()) {
			return
		}
	}
}

// sitesOf looks at the kernel only for addresses that the Manager does not follow already.
func (m *Manager) sitesOf(addrs []Address) ([]hostnet.Site, error) {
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
	return v.Sites(hostnet.Convert[hostnet.Address](addrs), sites), nil
}

func (m *Manager) ask(sites []hostnet.Site) error {
	var failures error
	for _, s := range sites {
		var err error
		switch {
		case s.Trouble() != "":
			err = errors.New(s.Trouble())
		case !s.Link.Blind:
			var p wire.Packet
			if p, err = wire.Question(s.Link, s.IP()); err == nil {
				err = m.host.wire.Send(s.Link, p)
			}
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("probe for %s: %w", s.IP(), err))
		}
	}
	return failures
}

// linksHeld fails if a link changed during the round. It asks the kernel, whose event for a lost
// carrier can come a second late.
func (m *Manager) linksHeld(sites []hostnet.Site) error {
	checked := map[int]bool{0: true}
	for _, s := range sites {
		before := s.Link
		if checked[before.Index] {
			continue
		}
		checked[before.Index] = true
		now, err := m.host.conn.Link(hostnet.Link{Name: before.Name})
		if err != nil {
			return err
		}
		now.LinkLocal, now.Promotes = before.LinkLocal, before.Promotes // neither bears on hearing
		if now != before {
			m.check(hostnet.View{}, false)
			return errors.New(cmp.Or(now.Trouble(), "interface "+before.Name+" changed during the probe"))
		}
	}
	return nil
}

// rival returns the first claim made by another host.
func (m *Manager) rival(claims []wire.Claim, sites []hostnet.Site) (wire.Claim, bool) {
	for _, c := range claims {
		if slices.ContainsFunc(sites, func(s hostnet.Site) bool { return s.IP() == c.IP && s.Link.Index == c.Index }) && !m.isEcho(c) {
			return c, true
		}
	}
	return wire.Claim{}, false
}

// isEcho says whether this host answered itself, through a second interface on the same network.
// The MAC alone does not prove that: with ipvlan, different hosts share one.
func (m *Manager) isEcho(c wire.Claim) bool {
	links, _ := m.host.conn.Links()
	if !slices.ContainsFunc(links, func(l hostnet.Link) bool { return l.MAC == c.MAC }) {
		return false
	}
	present, _ := m.host.conn.Addresses()
	return slices.ContainsFunc(present, func(k hostnet.KernelAddr) bool { return k.Prefix.Addr() == c.IP })
}
