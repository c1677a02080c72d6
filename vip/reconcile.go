package vip

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"baton/internal/sys/clock"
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
	if k.marked && !slices.ContainsFunc(m.sites, func(s site) bool { return k.addedBy(s.owner) || k.index == s.link.index }) {
		return // another service's, on an interface of its own
	}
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
			m.routes.doubt()
		}
		if deleted || !slices.ContainsFunc(m.sites, func(s site) bool { return m.isWanted(s, k) }) {
			m.repair()
		}
	}
}

// check repairs if v, which may be stale, gives any reason to.
func (m *Manager) check(v view, valid bool) {
	m.mu.Lock()
	defer m.unlock()
	if m.closed {
		return
	}
	unchanged := valid && slices.Equal(m.place(v), m.sites) && !m.routes.inDoubt()
	if !unchanged || slices.ContainsFunc(m.sites, func(s site) bool { return !m.settled(v, s) }) {
		m.repair()
	}
}

func (m *Manager) settled(v view, s site) bool {
	copies := v.copies(s)
	switch m.mode {
	case left:
		return true
	case dropped:
		return len(copies) == 0
	case held, pinned:
	}
	return m.mayServe() && len(copies) == 1 && m.isWanted(s, copies[0]) && !v.misplaced(s, copies[0])
}

func (m *Manager) isWanted(s site, k kernelAddr) bool {
	// The mark is not compared: kernels before 4.18 drop it, and every refresh would call for another.
	return k.prefix == s.prefix && k.index == s.link.index && k.permanent == (m.mode == pinned)
}

func (m *Manager) place(v view) []site {
	sites := v.sites(m.addrs, m.sites)
	if !m.everOn {
		sites = v.spareHostsOwn(sites)
	}
	return sites
}

// look reads the kernel's state, and chooses each address's interface anew.
// Neighbours may have lost track of a link that changed, so that restarts the announcements.
func (m *Manager) look() (v view, err error) {
	if len(m.addrs)+len(m.leaving) > 0 {
		if v, err = m.host.look(slices.Concat(m.addrs, m.leaving)); err != nil {
			return v, err
		}
	}
	if sites := m.place(v); !slices.Equal(sites, m.sites) {
		m.sites = sites
		m.restartAnnouncements()
		m.routes.doubt()
		if len(m.routes.warnings) > 0 || slices.ContainsFunc(sites, site.needsRouteBack) {
			go m.checkRoutesBack(sync.OnceValues(m.host.tables.routes))
		}
	}
	return v, nil
}

// repair brings the kernel to the wanted state, and logs what was amiss.
func (m *Manager) repair() { m.reconcile(true) }

func (m *Manager) reconcile(repairing bool) {
	v, err := m.look()
	if err != nil {
		_ = m.note(err)
		return
	}
	leavingErr := m.removeLeaving(v)
	switch m.mode {
	case dropped:
		var removed []Address
		removed, err = m.host.conn.remove(v, m.sites)
		for _, a := range removed {
			m.log(slog.LevelWarn, "removed a floating address that this node must not hold", slog.String("address", a.String()))
		}
		m.warnOfStrays(v)
	case held, pinned:
		err = m.install(v, repairing)
	case left:
	}
	_ = m.note(errors.Join(leavingErr, err))
}

func (m *Manager) removeLeaving(v view) error {
	sites := v.sites(m.leaving, nil)
	if !m.everOn {
		sites = v.spareHostsOwn(sites)
	}
	_, err := m.host.conn.remove(v, sites)
	if err == nil {
		m.leaving = nil
	}
	return err
}

// warnOfStrays logs, once, a floating IP that someone put on another interface, where it is not baton's to remove.
func (m *Manager) warnOfStrays(v view) {
	i := slices.IndexFunc(m.sites, func(s site) bool {
		return slices.ContainsFunc(v.present[s.ip()], func(k kernelAddr) bool { return !k.marked && k.index != s.link.index })
	})
	if i >= 0 && !m.strayWarned {
		m.log(slog.LevelError, "a floating address is also on another interface, where baton leaves it alone and it may answer; remove it by hand",
			slog.String("address", m.sites[i].String()))
	}
	m.strayWarned = i >= 0
}

// install puts the addresses on, in place of any misplaced copies. Where the kernel
// allows two copies, the new one goes on first, so that the host is never without.
func (m *Manager) install(v view, repairing bool) error {
	var failures error
	var missing []site
	var replaced []kernelAddr
	for _, s := range m.sites {
		present := false
		for _, k := range v.copies(s) {
			switch {
			case !v.misplaced(s, k):
				present = true
			case k.index == s.link.index && (s.ip().Is6() || k.prefix == s.prefix):
				_, err := m.host.conn.deleteAddress(k)
				failures = errors.Join(failures, err)
			default:
				replaced = append(replaced, k)
			}
		}
		if !present && !s.awaitsLink() {
			missing = append(missing, s)
		}
		// Expiry in the kernel, when no process is left to take care, must spare the host's addresses too.
		if sharesSubnet(s.prefix) && s.link.index != 0 && !s.link.promotes {
			failures = errors.Join(failures, m.host.conn.promoteSecondaries(s.link.index))
		}
	}
	if err := m.refresh(); err != nil {
		return errors.Join(failures, err) // the old copies serve until the new ones are on
	}
	for _, k := range replaced {
		_, err := m.host.conn.deleteAddress(k)
		failures = errors.Join(failures, err)
	}
	if failures != nil {
		return failures
	}
	m.mendRoutes()
	if repairing && !v.partial {
		for _, s := range missing {
			m.restartAnnouncements()
			m.log(slog.LevelWarn, "put back a floating address that was missing or misplaced", slog.String("address", s.String()))
		}
	}
	return nil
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
	for _, s := range m.sites {
		if !m.mayServe() {
			break
		}
		if s.awaitsLink() {
			continue
		}
		if err := m.host.conn.putAddress(s, seconds); err != nil {
			failures = errors.Join(failures, fmt.Errorf("add %s: %w", s, err))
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
	case err == nil && len(m.leaving) > 0:
		return nil // their removal has failed, and is still to be retried
	case err != nil && m.failure == nil:
		m.failingSince = now
		m.log(slog.LevelError, "cannot update the floating addresses; retrying", slog.String("error", err.Error()))
	case err == nil && m.failure != nil:
		m.restartAnnouncements()
	}
	m.failure, m.retryAt = err, now+retryInterval
	return err
}
