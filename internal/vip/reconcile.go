package vip

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/clock"
)

const (
	retryInterval = 200 * time.Millisecond
	// failureGrace is how long repairs may fail before the link is reported as down.
	failureGrace = time.Second
)

// observe handles a kernel event about one of the Manager's IPs.
func (m *Manager) observe(k kernelAddr, deleted bool) {
	m.mu.Lock()
	defer m.unlock()
	switch m.mode {
	case left:
	case dropped:
		if !deleted {
			m.repair()
		}
	case held, pinned:
		if deleted {
			// A refresh may have put it back already, and the repair would then see no need to announce.
			m.restartAnnouncements()
		}
		if deleted || !slices.ContainsFunc(m.addrs, func(a Address) bool { return m.isWanted(a, k) }) {
			m.repair()
		}
	}
}

// check repairs if v, which may be stale, gives any reason to.
func (m *Manager) check(v view, valid bool) {
	m.mu.Lock()
	defer m.unlock()
	if !m.closed && (!valid || slices.ContainsFunc(m.addrs, func(a Address) bool { return !m.settled(v, a) })) {
		m.repair()
	}
}

func (m *Manager) settled(v view, a Address) bool {
	copies := v.copies(a)
	switch {
	case v.links[a.Interface] != m.links[a.Interface]:
		return false
	case m.mode == left:
		return true
	case m.mode == dropped:
		return len(copies) == 0
	}
	return m.mayServe() && len(copies) == 1 && m.isWanted(a, copies[0]) && !v.misplaced(a, copies[0])
}

func (m *Manager) isWanted(a Address, k kernelAddr) bool {
	// The mark is not compared: kernels before 4.18 drop it, and every refresh would call for another.
	return k.prefix == a.Prefix && k.index == m.links[a.Interface].index && k.permanent == (m.mode == pinned)
}

// look reads the kernel's state. Neighbours may have lost track of a link that changed, so that restarts the announcements.
func (m *Manager) look() (view, error) {
	if len(m.addrs) == 0 {
		return view{}, nil
	}
	v, err := m.host.look(m.addrs)
	if err != nil {
		return v, err
	}
	for name, l := range v.links {
		if l != m.links[name] {
			m.restartAnnouncements()
		}
	}
	m.links = v.links
	return v, nil
}

// repair brings the kernel to the wanted state, and logs what was amiss.
func (m *Manager) repair() {
	v, err := m.look()
	switch {
	case err != nil, m.mode == left:
	case m.mode == dropped:
		var removed []Address
		removed, err = m.host.conn.remove(v, m.addrs)
		for _, a := range removed {
			m.log(slog.LevelWarn, "removed a floating address that this node must not hold", slog.String("address", a.String()))
		}
		m.warnOfStrays(v)
	default:
		err = m.install(v, true)
	}
	_ = m.note(err)
}

// warnOfStrays logs, once, a floating IP that someone put on another interface, where it is not baton's to remove.
func (m *Manager) warnOfStrays(v view) {
	i := slices.IndexFunc(m.addrs, func(a Address) bool { return len(v.present[a.Prefix.Addr()]) > len(v.copies(a)) })
	if i >= 0 && !m.strayWarned {
		m.log(slog.LevelError, "a floating address is also on another interface, where baton leaves it alone and it may answer; remove it by hand",
			slog.String("address", m.addrs[i].String()))
	}
	m.strayWarned = i >= 0
}

// install puts the addresses on, in place of any misplaced copies.
func (m *Manager) install(v view, repairing bool) error {
	var failures error
	var missing []Address
	for _, a := range m.addrs {
		present := false
		for _, k := range v.copies(a) {
			if !v.misplaced(a, k) {
				present = true
				continue
			}
			_, err := m.host.conn.deleteAddress(k)
			failures = errors.Join(failures, err)
		}
		if !present && !m.awaitsLink(a) {
			missing = append(missing, a)
		}
		// Expiry in the kernel, when no process is left to take care, must spare the host's addresses too.
		if l := m.links[a.Interface]; sharesSubnet(a.Prefix) && l.index != 0 && !l.promotes {
			failures = errors.Join(failures, m.host.conn.promoteSecondaries(l.index))
		}
	}
	if err := errors.Join(failures, m.refresh()); err != nil || !repairing || v.partial {
		return err
	}
	for _, a := range missing {
		m.restartAnnouncements()
		m.log(slog.LevelWarn, "put back a floating address that was missing or misplaced", slog.String("address", a.String()))
	}
	return nil
}

// awaitsLink says whether a cannot be on until its link returns. A link that is down keeps IPv4 addresses only.
func (m *Manager) awaitsLink(a Address) bool {
	l := m.links[a.Interface]
	return l.index == 0 || !l.enabled && a.Prefix.Addr().Is6()
}

// refresh adds the addresses or sets their lifetime anew, between checks of the deadline.
func (m *Manager) refresh() error {
	now := clock.Now()
	life, seconds := time.Duration(0), uint32(forever)
	if m.mode == held {
		life = lifetime(m.until - now)
		seconds = uint32(life / time.Second)
	}
	var failures error
	for _, a := range m.addrs {
		if !m.mayServe() {
			break
		}
		if m.awaitsLink(a) {
			continue
		}
		err := m.host.conn.putAddress(m.links[a.Interface].index, a.Prefix, seconds)
		if errors.Is(err, unix.EACCES) && a.Prefix.Addr().Is6() {
			err = fmt.Errorf("IPv6 is disabled there; set net.ipv6.conf.%s.disable_ipv6=0: %w", a.Interface, err)
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("add %s: %w", a, err))
		}
	}
	if !m.mayServe() {
		return m.expire()
	}
	m.refreshedAt, m.lapsesAt = now, now+life
	return failures
}

// note records how an attempt to reach the wanted state went, so that a failure is retried, and returns err.
func (m *Manager) note(err error) error {
	if errors.Is(err, ErrExpired) {
		return err // expire has noted how the removal went
	}
	now := clock.Now()
	switch {
	case err != nil && m.failure == nil:
		m.failingSince = now
		m.log(slog.LevelError, "cannot update the floating addresses; retrying", slog.String("error", err.Error()))
	case err == nil && m.failure != nil:
		m.restartAnnouncements()
	}
	m.failure, m.retryAt = err, now+retryInterval
	return err
}
