package vip

import (
	"context"
	"log/slog"
	"sync"

	"baton/internal/clock"
)

// report tells OnLink of a change.
func (m *Manager) report() {
	why := m.trouble()
	if m.opts.OnLink == nil || m.reported && why == m.reportedWhy {
		return
	}
	m.reported, m.reportedWhy = true, why
	m.out.post(func() { m.opts.OnLink(why == "", why) })
}

func (m *Manager) trouble() string {
	if m.failure != nil && (m.links == nil || clock.Now()-m.failingSince >= failureGrace) {
		return m.failure.Error()
	}
	for _, a := range m.addrs {
		if why := m.links[a.Interface].trouble(); why != "" {
			return why
		}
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
