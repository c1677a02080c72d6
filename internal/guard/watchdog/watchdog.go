package watchdog

import (
	"errors"
	"sync"
	"time"

	"baton/internal/sys/clock"
)

// Patience is the longest that Arm and Release wait. No other call waits at all.
const Patience = 2 * time.Second

// Host is all that a Watchdog touches. Only Report is sure not to hang.
type Host interface {
	Open() (Device, error)
	// Vacant fails while the device runs for a service that has no claim. It is then neither fed nor stopped.
	Vacant() error
	// Running reports whether the device is known to run, whoever started it.
	Running() bool
	// Report hears once of each trouble.
	Report(err error)
}

// Watchdog is one device, shared by every service that names it. It runs while
// any of them has a claim, and is fed only while every claim is within its deadline.
//
// One goroutine, the feeder, makes every call to the host and holds no lock meanwhile.
// So a call that hangs stops the feeding, and nothing else.
type Watchdog struct {
	host     Host
	patience time.Duration
	wake     chan struct{}

	mu     sync.Mutex
	claims map[string]*Claim
	ours   bool // the device may be running for this host's services, open or not
	// timeout is the most that the device takes to fire. It is 0 unless the device is open and set.
	timeout time.Duration
	fed     time.Duration // when the latest feed began, or 0 if it failed
	next    *round        // nil while there is no feeder
	asked   time.Duration // when a caller last began to wait
	feeder
}

// Claim says that a service may be active on this host.
type Claim struct {
	watchdog *Watchdog
	service  string
	timeout  time.Duration
	until    time.Duration
	armed    bool        // the device is wanted open
	lost     func(error) // set while a term counts on the device
}

// Hopeless is the deadline of a service that is not expected to demote before the reset.
const Hopeless time.Duration = -1

var (
	errOverdue = errors.New("the watchdog is about to reset this host, because a service here is past its deadline and not demoted")
	errHung    = errors.New("the watchdog or run_dir does not answer; look for a hung driver or file system")
)

// New touches nothing yet.
func New(host Host) *Watchdog {
	return &Watchdog{host: host, patience: Patience, wake: make(chan struct{}, 1), claims: map[string]*Claim{}}
}

// Claim notes a service that may be active and has no right to be, until Arm says so.
// It takes the place of a claim that the service has left behind.
func (w *Watchdog) Claim(service string, timeout time.Duration) *Claim {
	w.mu.Lock()
	defer w.mu.Unlock()
	c := &Claim{watchdog: w, service: service, timeout: timeout}
	w.claims[service] = c
	return c
}

// Claimed reports whether the service has a claim.
func (w *Watchdog) Claimed(service string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.claims[service] != nil
}

// Inherit says that an earlier process may have left the device running for the claim's service.
func (c *Claim) Inherit() {
	c.watchdog.mu.Lock()
	defer c.watchdog.mu.Unlock()
	c.watchdog.ours = true
}

// Move changes the time on clock.Now until which the claim lets the watchdog be fed.
func (c *Claim) Move(until time.Duration) {
	c.watchdog.mu.Lock()
	defer c.watchdog.mu.Unlock()
	c.until = until
}

// Arm returns nil once the watchdog runs with no more than the claim's timeout. If
// the device fails after that, lost is called, once and in a goroutine of its own.
func (c *Claim) Arm(lost func(error)) error {
	w := c.watchdog
	w.mu.Lock()
	defer w.mu.Unlock()
	c.armed = true
	err := w.await(func(last *round) (bool, error) {
		switch {
		case w.covers(c):
			return true, nil
		case last == nil:
			return false, nil
		}
		return last.err != nil && !mayPass(last.err), last.err
	})
	if err != nil {
		c.armed = false
		return err
	}
	c.lost = lost
	return nil
}

// Resume is Arm for a watchdog that an earlier process started in the running term. It does
// not wait. While another service is overdue, the device runs on unfed, which is no loss.
func (c *Claim) Resume(lost func(error)) {
	c.watchdog.mu.Lock()
	defer c.watchdog.mu.Unlock()
	c.armed, c.lost = true, lost
	c.watchdog.rouse()
}

// Release says that the service is demoted. The last release stops the watchdog, even one
// that an earlier process left running. If the device is not vacant, that is put off until it is.
func (c *Claim) Release() error {
	w := c.watchdog
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.claims[c.service] != c {
		return nil
	}
	delete(w.claims, c.service)
	return w.await(func(last *round) (bool, error) {
		switch {
		case len(w.claims) > 0:
			return true, nil
		case last == nil:
			return false, nil
		case mayPass(last.err):
			return true, nil
		}
		return true, last.err
	})
}

// Pending returns how long it may be until the watchdog resets the host, or 0 if
// this process does not have it running. The process may exit, so that the next
// one can stop it: successors allow for the kernel's last feed on close.
func (w *Watchdog) Pending() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.timeout
}

// covers reports whether c may rely on the device as it is. A neighbour that is
// demoting has only stopped the feeding, which can bring the reset forward but never put it off.
func (w *Watchdog) covers(c *Claim) bool {
	if w.anyClaim(func(other *Claim) bool { return other.until == Hopeless }) {
		return false
	}
	return w.timeout != 0 && w.timeout <= c.timeout && w.fed != 0 && clock.Now()-w.fed < w.timeout/2
}

// await rouses the feeder, and asks settled at once and after each later round. It unlocks while it waits.
func (w *Watchdog) await(settled func(last *round) (bool, error)) error {
	w.rouse()
	limit := time.After(w.patience)
	var last *round
	for expired := false; ; {
		done, err := settled(last)
		switch {
		case done, expired && err != nil:
			return err
		case expired:
			return errHung
		}
		w.start()
		next := w.next
		w.mu.Unlock()
		select {
		case <-next.done:
			last = next
		case <-limit:
			expired = true
		}
		w.mu.Lock()
	}
}
