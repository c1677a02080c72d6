package vip

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"baton/internal/hostnet"
	"baton/internal/sys/clock"
	"baton/vip/internal/wire"
)

const (
	// defendInterval is RFC 5227's: two hosts that both defend an address must not flood the link.
	defendInterval = 10 * time.Second
	// rivalMemory is how long the warning outlasts the latest claim.
	rivalMemory = time.Minute
	// claimsDelay gathers the claims of a burst, since checking them takes a look at the kernel.
	claimsDelay = 100 * time.Millisecond
)

// defence is a holder's watch for other machines that claim its addresses.
type defence struct {
	listener *wire.Watch // nil unless the addresses are on
	warning  string
	forgetAt time.Duration
	// defendAt is the time of the latest defence, which may be yet to come.
	defendAt time.Duration
}

// AskWhileHolding has a holder ask, with each slow announcement, who else has its addresses. That is of no use under proxy ARP.
func (m *Manager) AskWhileHolding(on bool) { m.asksWhileHolding.Store(on) }

// listenForRivals listens for as long as the addresses are on.
func (m *Manager) listenForRivals() {
	d := &m.defence
	on := m.mode == held || m.mode == pinned
	if !on || clock.Now() >= d.forgetAt {
		d.warning = ""
	}
	if d.listener != nil {
		if on && slices.EqualFunc(d.listener.IPs, m.addrs, func(ip netip.Addr, a Address) bool { return ip == a.Prefix.Addr() }) {
			return
		}
		_ = m.host.wire.Listen(d.listener, false) // a filter left too wide costs only buffer space
		d.listener = nil
	}
	if !on {
		return
	}
	p := &wire.Watch{IPs: hostnet.IPs(m.addrs)}
	p.Heard = func() { time.AfterFunc(claimsDelay, func() { m.answerClaims(p) }) }
	d.listener = p
	if err := m.host.wire.Listen(p, true); err != nil {
		m.log(slog.LevelWarn, "cannot watch for other machines that claim the floating addresses", slog.String("error", err.Error()))
	}
}

// answerClaims warns of a rival, and sees to it that an announcement follows its claim.
func (m *Manager) answerClaims(p *wire.Watch) {
	claims, _ := m.host.wire.Collect(p) // a rival that was missed will claim again
	c, found := m.rival(claims, m.currentSites())

	m.mu.Lock()
	defer m.unlock()
	d, now := &m.defence, clock.Now()
	if !found || d.listener != p {
		return
	}
	if d.warning == "" {
		d.warning = fmt.Sprintf("another machine, with the MAC %s, has claimed %s, and clients may reach it instead; take the address off that machine",
			net.HardwareAddr(c.MAC[:]), c.IP)
	}
	d.forgetAt = now + rivalMemory
	if d.defendAt <= now {
		d.defendAt = max(now, d.defendAt+defendInterval)
	}
	m.announceAt = min(m.announceAt, d.defendAt)
}
