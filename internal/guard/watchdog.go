package guard

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"baton/internal/config"
	"baton/internal/guard/rules"
	"baton/internal/guard/watchdog"
)

// sharedWatchdog is a watchdog, with the host's side of it.
type sharedWatchdog struct {
	*watchdog.Watchdog
	device *watchdogDevice
}

// watchdogs are the guard's watchdogs.
type watchdogs struct {
	mu   sync.Mutex
	byID map[watchdog.ID]*sharedWatchdog
}

// get returns the watchdog id, which is now at path.
func (w *watchdogs) get(id watchdog.ID, path string, log *slog.Logger) *sharedWatchdog {
	w.mu.Lock()
	defer w.mu.Unlock()

	if w.byID[id] == nil {
		device := &watchdogDevice{unadopted: newUnadopted(id), log: log, note: noteOf(id)}
		w.byID[id] = &sharedWatchdog{watchdog.New(device), device}
	}
	w.byID[id].device.path.Store(&path)
	return w.byID[id]
}

func (w *watchdogs) all() []*sharedWatchdog {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Collect(maps.Values(w.byID))
}

// running reports whether a watchdog is about to reset the host.
func (w *watchdogs) running() bool {
	return slices.ContainsFunc(w.all(), func(shared *sharedWatchdog) bool { return shared.Pending() > 0 })
}

// warnOfResets is for a guard that is about to exit.
func (w *watchdogs) warnOfResets(log *slog.Logger) {
	for _, shared := range w.all() {
		if wait := shared.Pending(); wait > 0 {
			log.Error("the service was not demoted, so the watchdog will reset this host unless baton starts again first", "device", *shared.device.path.Load(), "within", wait)
		}
	}
}

// claims are a service's dealings with watchdogs. The service's lock covers all but settings and found.
type claims struct {
	// settings are those of the adoption, because a term records them and an update starts no new term.
	settings config.Watchdog
	found    atomic.Pointer[sharedWatchdog] // what the device's path led to when it was last looked up
	current  *watchdog.Claim
	on       *sharedWatchdog // the watchdog of current
	// former are on watchdogs that the settings no longer name. An earlier term may count on them.
	former []*watchdog.Claim
	// idle is closed when the latest start or stop has ended. It is nil before the first.
	idle chan struct{}
}

// inTurn returns work, made to wait for all that came before it, so that a late stop cannot undo a start.
func (c *claims) inTurn(work func() error) func(context.Context) error {
	before, done := c.idle, make(chan struct{})
	c.idle = done
	return func(context.Context) error {
		defer close(done)
		if before != nil {
			<-before
		}
		return work()
	}
}

// findWatchdog looks the watchdog up again, since its driver may have been loaded late. It
// returns nil without one. It takes at most lookupPatience, and does not need the service's lock.
func (svc *service) findWatchdog() *sharedWatchdog {
	path := svc.claims.settings.Device
	if path == "" {
		return nil
	}
	id, answered := lookUp(path, func() watchdog.ID { return watchdog.Identify(path) })
	if !answered {
		if known := svc.claims.found.Load(); known != nil {
			return known
		}
		id = watchdog.ID(path) // as for a missing device, which cannot be started
	}
	shared := svc.g.watchdogs.get(id, path, svc.g.log)
	svc.claims.found.Store(shared)
	return shared
}

// watchdogID is findWatchdog for a mark that is about to be written. It is empty without a watchdog.
func (svc *service) watchdogID() watchdog.ID {
	shared := svc.findWatchdog()
	if shared == nil {
		return ""
	}
	shared.device.adopt(svc.files)
	return shared.device.id
}

// adoptWatchdog takes over whatever an earlier instance of the service has left running, in this guard or before it.
func (svc *service) adoptWatchdog(mayBeActive, frozen bool) {
	c, stem := &svc.claims, string(svc.files)
	c.settings = svc.spec.Watchdog
	var left []*sharedWatchdog
	for _, shared := range svc.g.watchdogs.all() {
		if shared.Claimed(stem) {
			left = append(left, shared)
		}
	}
	var mark markedWatchdog
	if mayBeActive {
		mark, _ = lookUp(svc.files.dir(), func() markedWatchdog { return readMarkedWatchdog(svc.files) })
	}
	if mark.path != "" {
		left = append(left, svc.g.watchdogs.get(mark.id, mark.path, svc.g.log))
	}
	// A claim comes before the service is adopted, so that one or the other always protects the device.
	for _, shared := range left {
		claim := shared.Claim(stem, 0)
		claim.Inherit()
		c.former = append(c.former, claim)
		shared.device.adopt(svc.files)
	}
	shared := svc.findWatchdog()
	if shared == nil {
		return
	}
	// A lost mark rules no device out. But a frozen term had stopped its own, so a running one is a neighbour's.
	markLost := mayBeActive && !mark.read && !frozen
	if markLost || mark.id == shared.device.id || slices.Contains(left, shared) {
		svc.ensureClaim()
		c.current.Inherit()
	} else if mayBeActive {
		svc.ensureClaim()
	}
	shared.device.adopt(svc.files)
}

// leaveWatchdog makes the service count as unadopted, if its mark outlasts it.
func (svc *service) leaveWatchdog() {
	for _, shared := range svc.g.watchdogs.all() {
		shared.device.forget(svc.files)
	}
}

// ensureClaim keeps the watchdog running for a service that may be active.
func (svc *service) ensureClaim() {
	c := &svc.claims
	shared := c.found.Load()
	if shared == nil || c.current != nil && c.on == shared {
		return
	}
	if c.current != nil {
		c.current.Move(0)
		c.former = append(c.former, c.current)
	}
	c.current, c.on = shared.Claim(string(svc.files), c.settings.Timeout), shared
}

// moveClaim has the claim follow what the rules allow.
func (svc *service) moveClaim() {
	until, hopeless := svc.rules.Feed()
	if hopeless {
		until = watchdog.Hopeless
	}
	if claim := svc.claims.current; claim != nil {
		claim.Move(until)
	}
}

// armClaim returns the work of starting the watchdog, which must be done without the service's lock.
func (svc *service) armClaim() func() error {
	svc.ensureClaim()
	svc.moveClaim()
	claim := svc.claims.current
	return func() error {
		if claim != nil {
			if err := claim.Arm(svc.onWatchdogLost(claim)); err != nil {
				return err
			}
		}
		svc.mu.Lock()
		former := svc.claims.former
		svc.claims.former = nil
		svc.mu.Unlock()
		if err := release(former); err != nil {
			svc.log.Error("cannot stop the watchdog that the service had before", "err", err)
		}
		return nil
	}
}

// resume has a replacement guard feed the watchdog, once it knows all the services that share it.
func (svc *service) resume() {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	if until, _ := svc.rules.Feed(); until != 0 && svc.claims.current != nil {
		svc.claims.current.Resume(svc.onWatchdogLost(svc.claims.current))
	}
}

func (svc *service) onWatchdogLost(claim *watchdog.Claim) func(error) {
	return func(err error) {
		svc.mu.Lock()
		defer svc.mu.Unlock()
		if svc.claims.current == claim {
			svc.apply(svc.now(), rules.WatchdogLost{Err: err})
		}
	}
}

// releaseClaim is armClaim for letting the watchdog stop.
func (svc *service) releaseClaim() func() error {
	c := &svc.claims
	all := c.former
	if c.current != nil {
		all = append(all, c.current)
	}
	c.current, c.former = nil, nil
	return func() error { return release(all) }
}

func release(claims []*watchdog.Claim) (err error) {
	for _, claim := range claims {
		err = errors.Join(err, claim.Release())
	}
	return err
}
