package vip

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"baton/internal/hostnet"
	"baton/internal/sys/clock"
)

const (
	retryInterval = 200 * time.Millisecond
	// failureGrace is how long repairs may fail before the link is reported as down.
	failureGrace = time.Second
)

// observe handles a kernel event about one of the Manager's IPs.
func (m *Manager) observe(k hostnet.KernelAddr, deleted bool) {
	m.mu.Lock()
	defer m.unlock()
	if k.Marked && !slices.ContainsFunc(m.sites, func(s hostnet.Site) bool { return k.AddedBy(s.Owner) || k.Index == s.Link.Index }) {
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
		if deleted || !slices.ContainsFunc(m.sites, func(s hostnet.Site) bool { return m.isWanted(s, k) }) {
			m.repair()
		}
	}
}

// check repairs if v, which may be stale, gives any reason to.
func (m *Manager) check(v hostnet.View, valid bool) {
	m.mu.Lock()
	defer m.unlock()
	if m.closed {
		return
	}
	routeInDoubt := slices.ContainsFunc(m.routes.kept, func(r keptRoute) bool { return r.doubted })
	unchanged := valid && slices.Equal(m.place(v, m.addrs, m.sites), m.sites) && !routeInDoubt
	if !unchanged || slices.ContainsFunc(m.sites, func(s hostnet.Site) bool { return !m.settled(v, s) }) {
		m.repair()
	}
}

func (m *Manager) settled(v hostnet.View, s hostnet.Site) bool {
	copies := v.Copies(s)
	switch m.mode {
	case left:
		return true
	case dropped:
		return len(copies) == 0
	case held, pinned:
	}
	return m.mayServe() && len(copies) == 1 && m.isWanted(s, copies[0]) && !v.Misplaced(s, copies[0])
}

func (m *Manager) isWanted(s hostnet.Site, k hostnet.KernelAddr) bool {
	// The mark is not compared: kernels before 4.18 drop it, and every refresh would call for another.
	return k.Prefix == s.Prefix && k.Index == s.Link.Index && k.Permanent == (m.mode == pinned)
}

// place says where addrs go. Until the Manager has put its addresses on, a copy may be the host's own.
func (m *Manager) place(v hostnet.View, addrs []Address, before []hostnet.Site) []hostnet.Site {
	sites := v.Sites(hostnet.Convert[hostnet.Address](addrs), before)
	if !m.everOn {
		sites = v.SpareHostsOwn(sites)
	}
	return sites
}

// currentSites is for slow work that must not hold the lock.
func (m *Manager) currentSites() []hostnet.Site {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.sites
}

// look reads the kernel's state, and chooses each address's interface anew.
// Neighbours may have lost track of a link that changed, so that restarts the announcements.
func (m *Manager) look() (v hostnet.View, err error) {
	if len(m.addrs)+len(m.leaving) > 0 {
		if v, err = m.host.look(slices.Concat(m.addrs, m.leaving)); err != nil {
			return v, err
		}
	}
	if sites := m.place(v, m.addrs, m.sites); !slices.Equal(sites, m.sites) {
		m.sites = sites
		m.restartAnnouncements()
		m.routes.doubt()
		if len(m.routes.warnings) > 0 || slices.ContainsFunc(sites, hostnet.Site.NeedsRouteBack) {
			go m.checkRoutesBack(sync.OnceValues(m.host.tables.Routes))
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
		var removed []hostnet.Address
		removed, err = m.host.conn.Remove(v, m.sites)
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

func (m *Manager) removeLeaving(v hostnet.View) error {
	_, err := m.host.conn.Remove(v, m.place(v, m.leaving, nil))
	if err == nil {
		m.leaving = nil
	}
	return err
}

// warnOfStrays logs, once, a floating IP that someone put on another interface, where it is not baton's to remove.
func (m *Manager) warnOfStrays(v hostnet.View) {
	i := slices.IndexFunc(m.sites, func(s hostnet.Site) bool {
		return slices.ContainsFunc(v.Present[s.IP()], func(k hostnet.KernelAddr) bool { return !k.Marked && k.Index != s.Link.Index })
	})
	if i >= 0 && !m.strayWarned {
		m.log(slog.LevelError, "a floating address is also on another interface, where baton leaves it alone and it may answer; remove it by hand",
			slog.String("address", m.sites[i].String()))
	}
	m.strayWarned = i >= 0
}

// install puts the addresses on, in place of any misplaced copies. Where the kernel
// allows two copies, the new one goes on first, so that the host is never without.
func (m *Manager) install(v hostnet.View, repairing bool) error {
	var failures error
	var missing []hostnet.Site
	var replaced []hostnet.KernelAddr
	for _, s := range m.sites {
		present := false
		for _, k := range v.Copies(s) {
			switch {
			case !v.Misplaced(s, k):
				present = true
			case k.Index == s.Link.Index && (s.IP().Is6() || k.Prefix == s.Prefix):
				_, err := m.host.conn.DeleteAddress(k)
				failures = errors.Join(failures, err)
			default:
				replaced = append(replaced, k)
			}
		}
		if !present && !s.AwaitsLink() {
			missing = append(missing, s)
		}
		// Expiry in the kernel, when no process is left to take care, must spare the host's addresses too.
		if hostnet.SharesSubnet(s.Prefix) && s.Link.Index != 0 && !s.Link.Promotes {
			failures = errors.Join(failures, m.host.conn.PromoteSecondaries(s.Link.Index))
		}
	}
	if err := m.refresh(); err != nil {
		return errors.Join(failures, err) // the old copies serve until the new ones are on
	}
	for _, k := range replaced {
		_, err := m.host.conn.DeleteAddress(k)
		failures = errors.Join(failures, err)
	}
	if failures != nil {
		return failures
	}
	m.mendRoutes()
	if repairing && !v.Partial {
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
	life, seconds := time.Duration(0), uint32(hostnet.Forever)
	if m.mode == held {
		life = lifetime(m.until - now)
		seconds = uint32(life / time.Second)
	}
	var failures error
	for _, s := range m.sites {
		if !m.mayServe() {
			break
		}
		if s.AwaitsLink() {
			continue
		}
		if err := m.host.conn.PutAddress(s, seconds); err != nil {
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
