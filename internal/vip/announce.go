package vip

import (
	"errors"
	"log/slog"
	"time"

	"baton/internal/clock"
)

// announceGaps are the pauses after each announcement of a series: a burst against packet loss,
// repeats for neighbours and switch ports that were deaf for some seconds, and last a slow refresh that never ends.
var announceGaps = [...]time.Duration{
	20 * time.Millisecond, 80 * time.Millisecond, 400 * time.Millisecond, 500 * time.Millisecond,
	time.Second, time.Second, time.Second, time.Second, 2 * time.Second, 3 * time.Second, 10 * time.Second,
	30 * time.Second,
}

func (m *Manager) restartAnnouncements() { m.announceAt, m.announced = 0, 0 }

// announce tells the neighbours that the addresses are here, and schedules the next time.
func (m *Manager) announce() {
	m.announceAt = clock.Now() + announceGaps[m.announced]
	m.announced = min(m.announced+1, len(announceGaps)-1)

	var failures error
	for _, a := range m.addrs {
		l := m.links[a.Interface]
		if !l.ethernet || !l.carrier {
			continue
		}
		packets, err := announcements(l, a.Prefix.Addr())
		failures = errors.Join(failures, err)
		for _, p := range packets {
			if !m.mayServe() {
				return
			}
			failures = errors.Join(failures, m.host.wire.send(l, p))
		}
	}
	if failures != nil && !m.unsentWarned {
		m.log(slog.LevelWarn, "cannot announce the floating addresses; will try again", slog.String("error", failures.Error()))
	}
	m.unsentWarned = failures != nil
}
