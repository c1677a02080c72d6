package vip

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"baton/internal/hostnet"
	"baton/internal/sys/clock"
)

var (
	// ErrExpired means that the deadline passed and the addresses were taken off. Only Drop clears it.
	ErrExpired = errors.New("the deadline for holding the floating addresses has passed")
	// ErrClosed means that the Manager or its Host was closed.
	ErrClosed = errors.New("the address manager is closed")
)

// Options configure a Manager. All are used from a goroutine of the Manager's, in order and with no
// lock held, so none can delay an address.
type Options struct {
	// Logger hears of repairs and failures, never of what the caller asked for. It may be nil, as may the callbacks.
	Logger *slog.Logger
	// OnLink is told, right after NewManager and then on each change, whether the addresses can be served.
	// They cannot if one has no interface that works, or a held address keeps failing to go back on.
	OnLink func(up bool, why string)
	// OnSurvey is told of each change in the Survey.
	OnSurvey func(Survey)
}

// mode is what the caller wants.
type mode int

const (
	left mode = iota
	dropped
	held
	pinned
)

// Manager keeps a set of addresses in the wanted state. It is safe for concurrent use.
// Its times are on the clock of [Now].
type Manager struct {
	host    *Host
	opts    Options
	out     outbox
	dropper dropper
	budget  budget

	asksWhileHolding atomic.Bool
	// stopProbe is outside mu, so that a stuck kernel cannot hold up whoever stops the probe.
	stopProbe atomic.Pointer[context.CancelFunc]

	// mu is held only across system calls that do not wait, unless the kernel is stuck.
	mu      sync.Mutex
	mode    mode
	expired bool
	closed  bool
	everOn  bool
	timer   *time.Timer

	// addrs and sites are replaced, and never changed.
	addrs   []Address      // as configured
	sites   []hostnet.Site // where they are now
	leaving []Address      // out of the set, and not yet known to be off
	defence defence
	routes  routeKeeper

	until       time.Duration // the deadline, while held
	refreshedAt time.Duration // when the kernel lifetime was last set
	lapsesAt    time.Duration // when that lifetime ends
	announceAt  time.Duration // the next announcement, while held or pinned
	announced   int           // announcements in the current series

	failure      error // of the last attempt to reach the wanted state
	failingSince time.Duration
	retryAt      time.Duration

	reported     bool
	reportedWhy  string
	surveyed     Survey
	strayWarned  bool
	unsentWarned bool
}

// NewManager returns a Manager that leaves the addresses as they are until told otherwise.
// Call Drop on a standby: the Manager then keeps the addresses off, whoever adds them.
func (h *Host) NewManager(addrs []Address, opts Options) *Manager {
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	m := &Manager{host: h, addrs: slices.Clone(addrs), opts: opts}
	m.mu.Lock()
	defer m.unlock()
	m.timer = time.AfterFunc(time.Hour, m.tick)
	h.register(m, m.addrs)
	m.repair()
	return m
}

// Hold keeps the addresses on until the deadline, such as Now() + 10*time.Second.
// The first call adds and announces them, and if it fails they are off. Later calls move the deadline, which is nearly free.
// An earlier deadline has cut the kernel lifetime by the time Hold returns nil.
// Once a deadline has passed, Hold fails with [ErrExpired] until Drop is called.
func (m *Manager) Hold(until time.Duration) error {
	m.mu.Lock()
	defer m.unlock()
	if err := m.admit(); err != nil {
		return err
	}
	was, earlier := m.mode, until < m.until
	m.mode, m.until = held, until
	now := clock.Now()
	switch {
	case !m.mayServe():
		return m.expire()
	case was == left || was == dropped:
		return m.raise()
	case was == pinned, earlier && (m.failure != nil || now+lifetime(until-now) < m.lapsesAt):
		return m.note(m.refresh())
	case m.failure == nil && now >= m.refreshAt():
		// A lifetime that could not be lengthened is safe; it is retried, and reported if that persists.
		if err := m.note(m.refresh()); errors.Is(err, ErrExpired) {
			return err
		}
	}
	return nil
}

// Pin keeps the addresses on with no deadline and no kernel lifetime, so that they outlive the process.
// If it fails, an earlier deadline still stands.
func (m *Manager) Pin() error {
	m.mu.Lock()
	defer m.unlock()
	if err := m.admit(); err != nil {
		return err
	}
	was := m.mode
	m.mode = pinned
	if was == left {
		go m.adoptRoutes()
	}
	if was == left || was == dropped {
		return m.raise()
	}
	err := m.note(m.refresh())
	if was == held && (err != nil || clock.Now() >= m.until) {
		m.mode = held
		return errors.Join(err, m.note(m.refresh()))
	}
	return err
}

// SetAddresses changes the set. Those that leave it come off whatever is wanted of the rest, and if the set
// is held, those that join it go on and are announced. What fails is logged, and tried again.
func (m *Manager) SetAddresses(addrs []Address) {
	m.mu.Lock()
	defer m.unlock()
	if m.closed || slices.Equal(addrs, m.addrs) {
		return
	}
	staying := hostnet.IPs(addrs)
	m.leaving = slices.DeleteFunc(slices.Concat(m.leaving, m.addrs), func(a Address) bool { return slices.Contains(staying, a.Prefix.Addr()) })
	m.addrs = slices.Clone(addrs)
	m.host.register(m, m.addrs)
	m.reconcile(false)
	if m.mayServe() && clock.Now() >= m.announceAt {
		m.announce()
	}
}

// Leaving returns the addresses that have left the set and could not be taken off yet.
func (m *Manager) Leaving() []Address {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.leaving)
}

// Leave stops adding, refreshing, announcing and removing. An address that is not pinned stays until
// its kernel lifetime ends.
func (m *Manager) Leave() {
	m.mu.Lock()
	defer m.unlock()
	if m.admit() == nil {
		m.mode = left
		if len(m.leaving) == 0 {
			m.failure = nil
		}
	}
}

// Close stops the Manager and leaves the addresses as they are, so call Drop first to take them off.
// A callback that is under way may still finish.
func (m *Manager) Close() {
	m.StopProbe()
	m.mu.Lock()
	defer m.unlock()
	m.closed, m.mode, m.failure, m.leaving = true, left, nil, nil
	m.out.close()
	m.host.register(m, nil)
}

// admit enforces that a passed deadline is never extended, even if the timer has yet to fire.
func (m *Manager) admit() error {
	switch {
	case m.closed:
		return ErrClosed
	case m.expired:
		return ErrExpired
	case m.mode == held && !m.mayServe():
		return m.expire()
	}
	return nil
}

// mayServe reads the clock anew each time, because the process can be frozen between any two steps.
func (m *Manager) mayServe() bool {
	return m.mode == pinned || m.mode == held && clock.Now() < m.until
}

func (m *Manager) raise() error {
	m.failure = nil
	m.restartAnnouncements()
	v, err := m.look()
	for _, s := range m.sites {
		// One that is on already was pinned by a predecessor, and its link may yet recover.
		if err == nil && (s.Unfit() != "" || !s.Link.Enabled) && (m.mode != pinned || len(v.Copies(s)) == 0) {
			err = errors.New(s.Trouble())
		}
	}
	if err == nil {
		m.everOn = true
		err = m.install(v, false)
	}
	if err != nil {
		return errors.Join(err, m.lower())
	}
	m.announce()
	return nil
}

func (m *Manager) lower() error {
	m.mode, m.routes.kept = dropped, nil
	v, err := m.look()
	if err == nil {
		_, err = m.host.conn.Remove(v, m.sites)
		err = errors.Join(err, m.removeLeaving(v))
	}
	if slices.ContainsFunc(m.sites, func(s hostnet.Site) bool { return s.WhyStays != "" }) {
		_, _ = m.look() // off, it has no other place than its proper one
	}
	return m.note(err)
}

func (m *Manager) expire() error {
	m.expired = true
	err := m.lower()
	m.log(slog.LevelWarn, "deadline passed: taking the floating addresses off", slog.Any("addresses", m.addrs))
	return errors.Join(ErrExpired, err)
}

// refreshAt is when the kernel lifetime must next be lengthened. A deadline that leaps ahead waits
// out refreshGap, which is safe because no lifetime is under a second.
func (m *Manager) refreshAt() time.Duration {
	if m.until <= m.lapsesAt-earlyExpiry {
		return m.until
	}
	return m.refreshedAt + refreshGap
}

func (m *Manager) tick() {
	m.mu.Lock()
	defer m.unlock()
	now := clock.Now()
	switch {
	case m.mode == held && now >= m.until:
		_ = m.expire()
	case m.failure != nil:
		if now >= m.retryAt {
			m.repair()
		}
	case m.mode == held && now >= m.refreshAt():
		_ = m.note(m.refresh())
	}
	if m.mayServe() && now >= m.announceAt {
		m.announce()
	}
}

// unlock ends every operation, so that no change of state can miss its report or its timer.
func (m *Manager) unlock() {
	defer m.mu.Unlock()
	m.listenForRivals()
	m.report()
	const never = time.Duration(1<<63 - 1)
	next := never
	if m.mode == held || m.mode == pinned {
		next = m.announceAt
	}
	if m.mode == held {
		next = min(next, m.until)
	}
	if m.defence.warning != "" {
		next = min(next, m.defence.forgetAt)
	}
	if m.failure != nil {
		next = min(next, m.retryAt)
	} else if m.mode == held {
		next = min(next, m.refreshAt())
	}
	if next == never {
		m.timer.Stop()
		return
	}
	m.timer.Reset(next - clock.Now())
}
