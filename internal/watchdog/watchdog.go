package watchdog

import (
	"errors"
	"sync"
	"time"

	"baton/internal/clock"
)

// Watchdog is one device, shared by every service that names it. It runs while
// any of them has a claim, and is fed only while every claim is within its deadline.
type Watchdog struct {
	path    string
	vacant  func() error
	onError func(what string, err error)

	mu      sync.Mutex
	timeout time.Duration
	claims  map[*Claim]struct{}
	device  *device
	feeder  *time.Timer
	waiting bool // for the device to be vacant, to stop it
}

// Claim says that a service may be active on this host.
type Claim struct {
	dog   *Watchdog
	until time.Duration
}

// New touches nothing yet. vacant fails while the device runs for a service that has no claim,
// and it is then neither fed nor stopped. onError hears of failures that no call returns.
func New(path string, vacant func() error, onError func(what string, err error)) *Watchdog {
	return &Watchdog{path: path, vacant: vacant, onError: onError, claims: map[*Claim]struct{}{}}
}

// Claim notes a service that may be active and has no right to be, until Arm says so.
func (w *Watchdog) Claim(timeout time.Duration) *Claim {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timeout == 0 || timeout < w.timeout {
		w.timeout = timeout
	}
	c := &Claim{dog: w}
	w.claims[c] = struct{}{}
	return c
}

// Arm starts the watchdog if need be, and has it fed until the given time on clock.Now.
func (c *Claim) Arm(until time.Duration) error {
	w := c.dog
	w.mu.Lock()
	defer w.mu.Unlock()
	c.until = until
	// Opening feeds too, which would put off a reset that another node is counting on.
	if w.lapsed() {
		return errors.New("the watchdog is about to reset this host, because a service here is past its deadline and not demoted")
	}
	if w.device == nil {
		if err := w.vacant(); err != nil {
			return err
		}
		device, err := open(w.path, w.timeout)
		if err != nil {
			return err
		}
		w.device = device
		w.feeder = time.AfterFunc(w.interval(), w.feed)
	}
	return errors.Join(w.device.setTimeout(w.timeout), w.device.feed())
}

// Move changes the time until which the claim lets the watchdog be fed.
func (c *Claim) Move(until time.Duration) {
	c.dog.mu.Lock()
	defer c.dog.mu.Unlock()
	c.until = until
}

// Release says that the service is demoted. The last release stops the watchdog,
// even one that an earlier process left running.
func (c *Claim) Release() error {
	w := c.dog
	w.mu.Lock()
	defer w.mu.Unlock()
	if delete(w.claims, c); len(w.claims) > 0 {
		return nil
	}
	if w.device == nil {
		if err := w.vacant(); err != nil {
			if !w.waiting {
				w.waiting = true
				w.onError("the watchdog is left running", err)
				time.AfterFunc(w.interval(), w.stopIfVacant)
			}
			return nil
		}
	}
	return w.stop()
}

// stopIfVacant tries again until the device is stopped, or a claim has made that its own business.
func (w *Watchdog) stopIfVacant() {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case !w.waiting || len(w.claims) > 0:
		w.waiting = false
	case w.vacant() != nil:
		time.AfterFunc(w.interval(), w.stopIfVacant)
	default:
		if err := w.stop(); err != nil {
			w.onError("cannot stop the watchdog", err)
		}
	}
}

func (w *Watchdog) stop() error {
	w.waiting = false
	device := w.device
	if device == nil {
		var err error
		if device, err = open(w.path, w.timeout); err != nil {
			return err
		}
	} else {
		w.feeder.Stop()
	}
	w.device = nil
	return device.disarm()
}

// Pending returns how long it may be until the watchdog resets the host, or 0 if
// this process does not have it running. The process may exit, so that the next
// one can stop it: successors allow for the kernel's last feed on close.
func (w *Watchdog) Pending() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.device == nil {
		return 0
	}
	return w.timeout
}

func (w *Watchdog) interval() time.Duration { return min(w.timeout/4, time.Second) }

func (w *Watchdog) lapsed() bool {
	now := clock.Now()
	for c := range w.claims {
		if now >= c.until {
			return true
		}
	}
	return false
}

func (w *Watchdog) feed() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.device == nil {
		return
	}
	if !w.lapsed() {
		if err := w.device.feed(); err != nil {
			w.onError("cannot feed the watchdog", err)
		}
	}
	w.feeder.Reset(w.interval())
}
