package guard

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"baton/internal/config"
	"baton/internal/core"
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
func (w *ward) adoptDog(frozen bool) {
	c, service := &w.claims, string(w.files)
	c.settings = w.charge.Watchdog
	var left []*dog
	for _, dog := range w.g.dogs.all() {
		if dog.Claimed(service) {
			left = append(left, dog)
		}
	}
	var mark markedDog
	if w.dirty {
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
	markLost := w.dirty && !mark.read && !frozen
	if markLost || mark.id == dog.device.id || slices.Contains(left, dog) {
		w.stakeClaim()
		c.current.Inherit()
	} else if w.dirty {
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

// moveClaim has the claim follow the deadline, while it is armed.
func (w *ward) moveClaim() {
	claim := w.claims.current
	if claim == nil {
		return
	}
	w.armed = w.armed && w.deadline.Term != 0 && w.deadline.Term != w.tripped
	switch {
	case w.armed:
		claim.Move(w.deadline.Until)
	case w.failed:
		claim.Move(watchdog.Hopeless)
	default:
		claim.Move(0)
	}
}

// armClaim has the watchdog fed until the deadline, and no longer. It unlocks the ward while it waits.
func (w *ward) armClaim() error {
	w.stakeClaim()
	if claim := w.claims.current; claim != nil {
		claim.Move(w.deadline.Until)
		lost := w.onDogLost(claim)
		w.mu.Unlock()
		err := claim.Arm(lost)
		w.mu.Lock()
		if err != nil {
			return err
		}
	}
	if err := w.release(nil); err != nil {
		w.log.Error("cannot stop the watchdog that the service had before", "err", err)
	}
	return nil
}

// resume has a replacement guard feed the watchdog, once it knows all the services that share it.
func (w *ward) resume() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if claim := w.claims.current; w.armed && claim != nil {
		claim.Move(w.deadline.Until)
		claim.Resume(w.onDogLost(claim))
	}
}

// onDogLost returns what ends the term, since it records a watchdog that no longer proves anything.
func (w *ward) onDogLost(claim *watchdog.Claim) func(error) {
	return func(err error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.claims.current == claim && w.armed {
			w.tell(reply{Tripped: &core.GuardTripped{Term: w.deadline.Term, Why: fmt.Sprint("its watchdog has failed: ", err)}})
		}
	}
}

// releaseClaim lets the watchdog stop, as far as this service goes. It unlocks the ward while it waits.
func (w *ward) releaseClaim() error {
	claim := w.claims.current
	w.claims.current = nil
	return w.release(claim)
}

// release lets go of claim, which may be nil, and of the former ones.
func (w *ward) release(claim *watchdog.Claim) (err error) {
	all := w.claims.former
	if w.claims.former = nil; claim != nil {
		all = append(all, claim)
	}
	if len(all) == 0 {
		return nil
	}
	w.mu.Unlock()
	defer w.mu.Lock()
	for _, claim := range all {
		err = errors.Join(err, claim.Release())
	}
	return err
}
