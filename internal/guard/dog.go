package guard

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"baton/internal/config"
	"baton/internal/guard/rules"
	"baton/internal/watchdog"
)

// dog is a watchdog, with the host's side of it.
type dog struct {
	*watchdog.Watchdog
	device *dogDevice
}

// dogs are the guard's watchdogs.
type dogs struct {
	mu   sync.Mutex
	byID map[watchdog.ID]*dog
}

// get returns the watchdog id, which is now at path.
func (d *dogs) get(id watchdog.ID, path string, log *slog.Logger) *dog {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.byID == nil {
		d.byID = map[watchdog.ID]*dog{}
	}
	if d.byID[id] == nil {
		device := &dogDevice{strays: newStrays(id), log: log, note: noteOf(id)}
		d.byID[id] = &dog{watchdog.New(device), device}
	}
	d.byID[id].device.path.Store(&path)
	return d.byID[id]
}

func (d *dogs) all() (all []*dog) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, dog := range d.byID {
		all = append(all, dog)
	}
	return all
}

// warnOfResets is for a guard that is about to exit.
func (d *dogs) warnOfResets(log *slog.Logger) {
	for _, dog := range d.all() {
		if wait := dog.Pending(); wait > 0 {
			log.Error("the service was not demoted, so the watchdog will reset this host unless baton starts again first", "device", *dog.device.path.Load(), "within", wait)
		}
	}
}

// claims are a ward's dealings with watchdogs. The ward's lock covers all but settings and found.
type claims struct {
	// settings are those of the adoption, because a term records them and an update starts no new term.
	settings config.Watchdog
	found    atomic.Pointer[dog] // what the device's path led to when it was last looked up
	current  *watchdog.Claim
	on       *dog // the watchdog of current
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

// findDog looks the watchdog up again, since its driver may have been loaded late. It
// returns nil without one. It takes at most lookupPatience, and does not need the ward's lock.
func (w *ward) findDog() *dog {
	path := w.claims.settings.Device
	if path == "" {
		return nil
	}
	id, answered := lookUp(path, func() watchdog.ID { return watchdog.Identify(path) })
	if !answered {
		if known := w.claims.found.Load(); known != nil {
			return known
		}
		id = watchdog.ID(path) // as for a missing device, which cannot be started
	}
	dog := w.g.dogs.get(id, path, w.g.log)
	w.claims.found.Store(dog)
	return dog
}

// dogID is findDog for a mark that is about to be written. It is empty without a watchdog.
func (w *ward) dogID() watchdog.ID {
	dog := w.findDog()
	if dog == nil {
		return ""
	}
	dog.device.adopt(w.files)
	return dog.device.id
}

// adoptDog takes over whatever an earlier instance of the service has left running, in this guard or before it.
func (w *ward) adoptDog(mayBeActive, frozen bool) {
	c, service := &w.claims, string(w.files)
	c.settings = w.charge.Watchdog
	var left []*dog
	for _, dog := range w.g.dogs.all() {
		if dog.Claimed(service) {
			left = append(left, dog)
		}
	}
	var mark markedDog
	if mayBeActive {
		mark, _ = lookUp(w.files.dir(), func() markedDog { return readMarkedDog(w.files) })
	}
	if mark.path != "" {
		left = append(left, w.g.dogs.get(mark.id, mark.path, w.g.log))
	}
	// A claim comes before the service ceases to be a stray, so that one or the other always protects the device.
	for _, dog := range left {
		claim := dog.Claim(service, 0)
		claim.Inherit()
		c.former = append(c.former, claim)
		dog.device.adopt(w.files)
	}
	dog := w.findDog()
	if dog == nil {
		return
	}
	// A lost mark rules no device out. But a frozen term had stopped its own, so a running one is a neighbour's.
	markLost := mayBeActive && !mark.read && !frozen
	if markLost || mark.id == dog.device.id || slices.Contains(left, dog) {
		w.stakeClaim()
		c.current.Inherit()
	} else if mayBeActive {
		w.stakeClaim()
	}
	dog.device.adopt(w.files)
}

// leaveDog makes a mark that outlasts the ward count as a stray's.
func (w *ward) leaveDog() {
	for _, dog := range w.g.dogs.all() {
		dog.device.forget(w.files)
	}
}

// stakeClaim keeps the watchdog running for a service that may be active.
func (w *ward) stakeClaim() {
	c := &w.claims
	dog := c.found.Load()
	if dog == nil || c.current != nil && c.on == dog {
		return
	}
	if c.current != nil {
		c.current.Move(0)
		c.former = append(c.former, c.current)
	}
	c.current, c.on = dog.Claim(string(w.files), c.settings.Timeout), dog
}

// moveClaim has the claim follow what the rules allow.
func (w *ward) moveClaim() {
	until, hopeless := w.rules.Feed()
	if hopeless {
		until = watchdog.Hopeless
	}
	if claim := w.claims.current; claim != nil {
		claim.Move(until)
	}
}

// armClaim returns the work of starting the watchdog, which must be done without the ward's lock.
func (w *ward) armClaim() func() error {
	w.stakeClaim()
	w.moveClaim()
	claim := w.claims.current
	return func() error {
		if claim != nil {
			if err := claim.Arm(w.onDogLost(claim)); err != nil {
				return err
			}
		}
		w.mu.Lock()
		former := w.claims.former
		w.claims.former = nil
		w.mu.Unlock()
		if err := release(former); err != nil {
			w.log.Error("cannot stop the watchdog that the service had before", "err", err)
		}
		return nil
	}
}

// resume has a replacement guard feed the watchdog, once it knows all the services that share it.
func (w *ward) resume() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if until, _ := w.rules.Feed(); until != 0 && w.claims.current != nil {
		w.claims.current.Resume(w.onDogLost(w.claims.current))
	}
}

func (w *ward) onDogLost(claim *watchdog.Claim) func(error) {
	return func(err error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.claims.current == claim {
			w.apply(w.now(), rules.WatchdogLost{Err: err})
		}
	}
}

// releaseClaim is armClaim for letting the watchdog stop.
func (w *ward) releaseClaim() func() error {
	c := &w.claims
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
