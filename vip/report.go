package vip

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync"

	"baton/internal/sys/clock"
)

// Survey is what a Manager knows of the network, beyond whether the addresses can be served.
type Survey struct {
	// Interfaces carry the addresses now. Those with no neighbours, such as lo, are left out.
	Interfaces []string
	// Warnings say, for people to read, why clients may not be served: another host claims an address, or a route is missing.
	Warnings []string
}

// report tells OnLink and OnSurvey of a change.
func (m *Manager) report() {
	if why := m.trouble(); m.opts.OnLink != nil && (!m.reported || why != m.reportedWhy) {
		m.reported, m.reportedWhy = true, why
		m.out.post(math.MaxInt, func() { m.opts.OnLink(why == "", why) })
	}
	if m.opts.OnSurvey == nil {
		return
	}
	var room [4]string // this runs at every heartbeat, so it allocates only for a change
	interfaces, warnings := room[:0], slices.Concat(m.routes.warnings, m.routes.losses())
	if m.defence.warning != "" {
		warnings = append(warnings, m.defence.warning)
	}
	for _, s := range m.sites {
		if s.Link.Index != 0 && !s.Link.Blind && !slices.Contains(interfaces, s.Link.Name) {
			interfaces = append(interfaces, s.Link.Name)
		}
		if s.WhyStays != "" {
			warnings = append(warnings, fmt.Sprintf("%s stays on %s, because %s", s.IP(), s.Link.Name, s.WhyStays))
		}
	}
	if !slices.Equal(interfaces, m.surveyed.Interfaces) || !slices.Equal(warnings, m.surveyed.Warnings) {
		survey := Survey{Interfaces: append([]string(nil), interfaces...), Warnings: warnings}
		m.surveyed = survey
		m.out.post(math.MaxInt, func() { m.opts.OnSurvey(survey) })
	}
}

func (m *Manager) trouble() string {
	for _, s := range m.sites {
		if why := s.Trouble(); why != "" {
			return why
		}
	}
	neverLooked := len(m.sites) == 0 && len(m.addrs) > 0
	if m.failure != nil && (neverLooked || clock.Now()-m.failingSince >= failureGrace) {
		return m.failure.Error()
	}
	return ""
}

// log drops the line if the log's reader has fallen far behind.
func (m *Manager) log(level slog.Level, message string, attrs ...slog.Attr) {
	const mostWaiting = 64
	m.out.post(mostWaiting, func() { m.opts.Logger.LogAttrs(context.Background(), level, message, attrs...) })
}

// outbox runs calls in order, on a goroutine that exists only while there are some.
type outbox struct {
	mu      sync.Mutex
	calls   []func()
	running bool
	closed  bool
}

// post drops the call if mostWaiting are waiting already.
func (o *outbox) post(mostWaiting int, call func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed || len(o.calls) >= mostWaiting {
		return
	}
	o.calls = append(o.calls, call)
	if !o.running {
		o.running = true
		go func() {
			for next := o.take(); next != nil; next = o.take() {
				next()
			}
		}()
	}
}

func (o *outbox) take() func() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.calls) == 0 {
		o.calls, o.running = nil, false
		return nil
	}
	call := o.calls[0]
	o.calls = o.calls[1:]
	return call
}

func (o *outbox) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.calls, o.closed = nil, true
}
