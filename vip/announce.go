package vip

import (
	"errors"
	"log/slog"
	"sync"
	"time"

	"baton/internal/sys/clock"
	"baton/vip/internal/wire"
)

// announceGaps are the pauses after each announcement of a series: a burst against packet loss,
// repeats for neighbours and switch ports that were deaf for some seconds, and last a slow refresh that never ends.
var announceGaps = [...]time.Duration{
	20 * time.Millisecond, 80 * time.Millisecond, 400 * time.Millisecond, 600 * time.Millisecond,
	900 * time.Millisecond, time.Second, time.Second, time.Second, 2 * time.Second, 3 * time.Second, 10 * time.Second,
	30 * time.Second,
}

// A switch that inspects ARP shuts a port that sends more than 15 packets in a second.
const (
	// budgetWindow is a little over a second, since packets that leave apart may arrive together.
	budgetWindow = 1050 * time.Millisecond
	// mostPackets for one address in a window leaves the host some room for its own.
	mostPackets = 12
	// mostQuestions leaves room to announce an address as soon as the probe has found it free.
	mostQuestions = mostPackets - 2
)

// budget paces the packets that each of a Manager's addresses sends, whatever their cause.
type budget struct {
	mu    sync.Mutex
	freed [mostPackets]time.Duration // when each of the latest packets stops counting, newest first
}

// spend accounts for packets that are about to leave, or if that would make more than most, says how long to wait.
func (b *budget) spend(packets, most int) (wait time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := clock.Now()
	if wait := b.freed[most-packets] - now; wait > 0 {
		return wait
	}
	copy(b.freed[packets:], b.freed[:])
	for i := range packets {
		b.freed[i] = now + budgetWindow
	}
	return 0
}

func (m *Manager) restartAnnouncements() { m.announceAt, m.announced = 0, 0 }

// announce tells the neighbours that the addresses are here, and schedules the next time.
func (m *Manager) announce() {
	// A machine that merely has the address says nothing, so the slow refresh also asks.
	asks := m.asksWhileHolding.Load() && m.announced == len(announceGaps)-1
	packets := 2
	if asks {
		packets++
	}
	if wait := m.budget.spend(packets, mostPackets); wait > 0 {
		m.announceAt = clock.Now() + wait
		return
	}
	m.announceAt = clock.Now() + announceGaps[m.announced]
	m.announced = min(m.announced+1, len(announceGaps)-1)

	if asks {
		_ = m.ask(m.sites) // what fails here fails below too
	}
	var failures error
	for _, s := range m.sites {
		l := s.Link
		if !l.Ethernet || !l.Carrier || s.AwaitsLink() {
			continue
		}
		packets, err := wire.Announcements(l, s.IP())
		failures = errors.Join(failures, err)
		for _, p := range packets {
			if !m.mayServe() {
				return
			}
			failures = errors.Join(failures, m.host.wire.Send(l, p))
		}
	}
	if failures != nil && !m.unsentWarned {
		m.log(slog.LevelWarn, "cannot announce the floating addresses; will try again", slog.String("error", failures.Error()))
	}
	m.unsentWarned = failures != nil
}
