package vip

import (
	"fmt"
	"log/slog"
	"sync"
	"time"

	"baton/internal/hostnet"
	"baton/internal/sys/bounded"
	"baton/internal/sys/clock"
)

// removeLimit is how long a removal may hold up the demotion that follows it. A request waits in the
// kernel for a lock that all of the host's networking shares, and a stuck driver can keep that for minutes.
const removeLimit = time.Second

// resetLimit is the most that resetting connections may add to a planned move.
const resetLimit = 200 * time.Millisecond

var errKernelStuck = fmt.Errorf("the kernel has not answered within %v; look for a stuck network driver in dmesg", removeLimit)

// dropper lets callers share a removal that is stuck. A second one could otherwise run after the next Hold.
type dropper struct {
	mu      sync.Mutex
	current *bounded.Pending[error]
}

// Drop takes the addresses off before it returns, cancels announcements, and keeps the addresses off.
// It waits at most a second. After an error it goes on trying.
func (m *Manager) Drop() error {
	d := &m.dropper
	d.mu.Lock()
	if d.current == nil {
		d.current = bounded.Start(m.drop)
	}
	current := d.current
	d.mu.Unlock()
	return current.Wait(removeLimit, errKernelStuck)
}

func (m *Manager) drop() error {
	m.mu.Lock()
	defer m.unlock()
	defer func() {
		m.dropper.mu.Lock()
		defer m.dropper.mu.Unlock()
		m.dropper.current = nil
	}()
	if m.closed {
		return ErrClosed
	}
	m.expired = false
	return m.lower()
}

// Remove takes the addresses off this host, and waits at most a second for that. It keeps no state,
// and it is no error if an address or its interface is already gone.
func Remove(addrs []Address) error {
	if len(addrs) == 0 {
		return nil
	}
	conn, err := hostnet.Dial()
	if err != nil {
		return err
	}
	return bounded.Start(func() error {
		defer conn.Close()
		unwanted := hostnet.Convert[hostnet.Address](addrs)
		v, err := conn.Look(unwanted)
		if err == nil {
			_, err = conn.Remove(v, v.SpareHostsOwn(v.Sites(unwanted, nil)))
		}
		return err
	}).Wait(removeLimit, errKernelStuck)
}

// ResetConnections resets the TCP connections of the held addresses, so that their clients connect again at once.
// Call it just before Drop: once an address is off, nothing can be sent from it. It holds no lock
// while it works, and takes at most half of the time that is left until the deadline.
func (m *Manager) ResetConnections(deadline time.Duration) {
	now := clock.Now()
	limit := min(resetLimit, (deadline-now)/2)
	if limit <= 0 {
		return
	}
	_ = bounded.Start(func() error {
		var sites []hostnet.Site
		m.mu.Lock()
		if m.mayServe() {
			sites = m.sites
		}
		m.mu.Unlock()
		err := m.host.socketsErr
		if err == nil && len(sites) > 0 {
			err = m.host.sockets.ResetConnections(sites, now+limit)
		}
		if err != nil {
			m.host.resetWarning.Do(func() {
				m.log(slog.LevelWarn, "cannot reset the clients' connections, so they must time out; that needs a kernel with CONFIG_INET_DIAG_DESTROY",
					slog.String("error", err.Error()))
			})
		}
		return nil
	}).Wait(limit, errKernelStuck) // the clients that were not reached time out, as after a crash
}
