package vip

import (
	"fmt"
	"sync"
	"time"
)

// removeLimit is how long a removal may hold up the demotion that follows it. A request waits in the
// kernel for a lock that all of the host's networking shares, and a stuck driver can keep that for minutes.
const removeLimit = time.Second

var errKernelStuck = fmt.Errorf("the kernel has not answered within %v; look for a stuck network driver in dmesg", removeLimit)

// attempt is a call that cannot be interrupted, so its caller can only stop waiting for it.
type attempt struct {
	done chan struct{}
	err  error
}

func begin(call func() error) *attempt {
	a := &attempt{done: make(chan struct{})}
	go func() {
		defer close(a.done)
		a.err = call()
	}()
	return a
}

func (a *attempt) wait(limit time.Duration) error {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-a.done:
		return a.err
	case <-timer.C:
		return errKernelStuck
	}
}

// dropper lets callers share a removal that is stuck. A second one could otherwise run after the next Hold.
type dropper struct {
	mu      sync.Mutex
	current *attempt
}

// Drop takes the addresses off before it returns, cancels announcements, and keeps the addresses off.
// It waits at most a second. After an error it goes on trying.
func (m *Manager) Drop() error {
	d := &m.dropper
	d.mu.Lock()
	if d.current == nil {
		d.current = begin(m.drop)
	}
	current := d.current
	d.mu.Unlock()
	return current.wait(removeLimit)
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
	conn, err := dialRoute()
	if err != nil {
		return err
	}
	return begin(func() error {
		defer conn.close()
		v, err := conn.look(addrs)
		if err == nil {
			_, err = conn.remove(v, v.spareHostsOwn(v.sites(addrs, nil)))
		}
		return err
	}).wait(removeLimit)
}
