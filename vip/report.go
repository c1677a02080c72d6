package vip

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"baton/internal/sys/clock"
)

// Survey is what a Manager knows of the network, beyond whether the addresses can be served.
type Survey struct {
	// Interfaces carry the addresses now. Those with no neighbours, such as lo, are left out.
	Interfaces []string
	Warnings   []string
}

// report tells OnLink and OnSurvey of a change.
func (m *Manager) report() {
	if why := m.trouble(); m.opts.OnLink != nil && (!m.reported || why != m.reportedWhy) {
		m.reported, m.reportedWhy = true, why
		m.out.post(func() { m.opts.OnLink(why == "", why) })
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
		if s.link.index != 0 && !s.link.blind && !slices.Contains(interfaces, s.link.name) {
			interfaces = append(interfaces, s.link.name)
		}
		if s.astray != "" {
			warnings = append(warnings, fmt.Sprintf("%s stays on %s, because %s", s.ip(), s.link.name, s.astray))
		}
	}
	if !slices.Equal(interfaces, m.surveyed.Interfaces) || !slices.Equal(warnings, m.surveyed.Warnings) {
		survey := Survey{Interfaces: append([]string(nil), interfaces...), Warnings: warnings}
		m.surveyed = survey
		m.out.post(func() { m.opts.OnSurvey(survey) })
	}
}

func (m *Manager) trouble() string {
	for _, s := range m.sites {
		if why := s.trouble(); why != "" {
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
	if m.out.waiting() < mostWaiting {
		m.out.post(func() { m.opts.Logger.LogAttrs(context.Background(), level, message, attrs...) })
	}
}

// outbox runs calls in order, on a goroutine that exists only while there are some.
type outbox struct {
	mu      sync.Mutex
	calls   []func()
	running bool
	closed  bool
}

func (o *outbox) post(call func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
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

func (o *outbox) waiting() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.calls)
}

func (o *outbox) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.calls, o.closed = nil, true
}
