package guard

import (
	"baton/internal/core"
	"baton/internal/watchdog"
)

// dog is a watchdog, with the services that it runs for and that have no claim on it yet.
type dog struct {
	*watchdog.Watchdog
	path   string
	strays *strays
}

func (g *guard) watchdog(path string) *dog {
	if path == "" {
		return nil
	}
	id := watchdog.Identify(path)
	if g.dogs[id] == nil {
		s := newStrays(id)
		g.dogs[id] = &dog{watchdog.New(path, s.check, func(what string, err error) { g.log.Error(what, "device", path, "err", err) }), path, s}
	}
	return g.dogs[id]
}

// resume has a replacement guard feed the watchdog, once it knows all the services that share it.
func (w *ward) resume() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.armed && w.claim != nil {
		if err := w.claim.Arm(w.deadline.Until); err != nil {
			w.tell(reply{Tripped: &core.GuardTripped{Term: w.deadline.Term, Why: err.Error()}})
		}
	}
}

// dogID is empty without a watchdog.
func (w *ward) dogID() watchdog.ID {
	if w.dog == nil {
		return ""
	}
	return w.dog.strays.dog
}

func (w *ward) moveClaim() {
	if w.claim == nil {
		return
	}
	if w.armed = w.armed && w.deadline.Term != 0 && w.deadline.Term != w.tripped; w.armed {
		w.claim.Move(w.deadline.Until)
	} else {
		w.claim.Move(0)
	}
}

// stakeClaim keeps the watchdog running for a service that may be active.
func (w *ward) stakeClaim() {
	if w.dog != nil && w.claim == nil {
		w.claim = w.dog.Claim(w.charge.Watchdog.Timeout)
	}
}

// adoptDog comes after the claim, so that the claim or the list of strays always keeps the device running.
func (w *ward) adoptDog() error {
	if w.dog == nil {
		return nil
	}
	return w.dog.strays.adopt(w.files)
}

// armClaim has the watchdog fed until the deadline, and no longer.
func (w *ward) armClaim() error {
	if w.claim == nil {
		return nil
	}
	return w.claim.Arm(w.deadline.Until)
}

// releaseClaim lets the watchdog stop, as far as this service goes.
func (w *ward) releaseClaim() error {
	claim := w.claim
	if w.claim = nil; claim == nil {
		return nil
	}
	return claim.Release()
}
