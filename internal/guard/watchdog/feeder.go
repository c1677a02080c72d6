package watchdog

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"baton/internal/sys/clock"
)

// retryEvery paces the rounds while a caller waits for an obstacle to pass.
const retryEvery = 100 * time.Millisecond

// feeder is the state that only the feeder's goroutine touches.
type feeder struct {
	device   Device
	refused  time.Duration // the timeout that the open device last refused
	refusal  error
	failing  time.Duration // since when the device has failed, or 0
	reported string
}

// round is one go at making the device match the claims.
type round struct {
	done chan struct{}
	err  error
}

// occupied says that the device runs for somebody else.
type occupied struct{ error }

var errForeign = occupied{errors.New("the watchdog is already running, for another program or for a baton with another run_dir; " +
	"give this baton a device of its own")}

// leftAlone reports whether err is a reason not to touch the device, as opposed to its failure.
func leftAlone(err error) bool {
	return errors.Is(err, errOverdue) || errors.As(err, new(occupied))
}

// mayPass includes a busy device: a child process holds a copy of each descriptor until it has started its program.
func mayPass(err error) bool { return leftAlone(err) || errors.Is(err, ErrBusy) }

// rouse has a round begin soon.
func (w *Watchdog) rouse() {
	w.asked = clock.Now()
	w.start()
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (w *Watchdog) start() {
	if w.next == nil {
		w.next = &round{done: make(chan struct{})}
		go w.run()
	}
}

func (w *Watchdog) run() {
	pause := time.NewTimer(retryEvery)
	defer pause.Stop()
	w.mu.Lock()
	defer w.mu.Unlock()
	for {
		w.unlocked(func() {
			select {
			case <-w.wake:
			case <-pause.C:
			}
		})
		current, next := w.next, &round{done: make(chan struct{})}
		w.next = next
		asked := w.asked
		if len(w.claims) == 0 {
			current.err = w.stop()
		} else {
			current.err = w.keep()
		}
		w.report(current.err)
		close(current.done)
		if len(w.claims) == 0 && !w.ours && w.asked == asked {
			w.next = nil
			close(next.done)
			return
		}
		pause.Reset(w.interval(current.err))
	}
}

func (w *Watchdog) unlocked(call func()) {
	w.mu.Unlock()
	defer w.mu.Lock()
	call()
}

func (w *Watchdog) interval(trouble error) time.Duration {
	if trouble != nil && clock.Now()-w.asked < w.patience {
		return retryEvery
	}
	if timeout := w.shortest(); timeout != 0 {
		return min(timeout/4, time.Second)
	}
	return time.Second
}

// shortest is the timeout that suits every claim, or 0 if none has one.
func (w *Watchdog) shortest() (timeout time.Duration) {
	for _, c := range w.claims {
		if timeout == 0 || c.timeout != 0 && c.timeout < timeout {
			timeout = c.timeout
		}
	}
	return timeout
}

// overdue must be asked after each call to the host, which may have been slow, and before each that feeds.
func (w *Watchdog) overdue() bool {
	now := clock.Now()
	return w.anyClaim(func(c *Claim) bool { return now >= c.until })
}

func (w *Watchdog) anyClaim(is func(*Claim) bool) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(w.claims)), is)
}

// keep starts, sets and feeds the device. Each of those would put off a reset that another node may be counting on.
func (w *Watchdog) keep() error {
	if w.device == nil {
		if !w.anyClaim(func(c *Claim) bool { return c.armed }) {
			return nil
		}
		if err := w.open(); err != nil {
			return err
		}
	}
	if w.overdue() {
		return errOverdue
	}
	refusal := w.retime()
	if w.overdue() {
		return errOverdue
	}
	var err error
	began := clock.Now()
	w.unlocked(func() { err = w.device.Feed() })
	if err != nil {
		w.fed = 0
		return fmt.Errorf("cannot feed the watchdog: %w", err)
	}
	w.fed = began
	return refusal
}

func (w *Watchdog) open() error {
	if w.overdue() {
		return errOverdue
	}
	var err error
	var running bool
	w.unlocked(func() { err, running = w.host.Vacant(), w.host.Running() })
	switch {
	case err != nil:
		w.ours = true // so that it is stopped once an operator has confirmed that service stopped
		return occupied{err}
	case running && !w.ours:
		return errForeign
	case w.overdue():
		return errOverdue
	}
	w.unlocked(func() { w.device, err = w.host.Open() })
	w.ours = w.ours || err == nil
	return err
}

// retime gives the device the shortest timeout of its claims. If that is refused, the device keeps the one it had.
func (w *Watchdog) retime() error {
	want, had := w.shortest(), w.timeout
	switch want {
	case had, 0:
		return nil
	case w.refused:
		return w.refusal
	}
	w.timeout = 0 // no new claim may rely on it meanwhile
	var refusal, undoing error
	w.unlocked(func() {
		if refusal = w.device.SetTimeout(want); refusal != nil && had != 0 {
			undoing = w.device.SetTimeout(had)
		}
	})
	switch {
	case refusal == nil:
		w.timeout, w.refused = want, 0
	case had != 0 && undoing == nil:
		w.timeout, w.refused, w.refusal = had, want, refusal
	}
	return refusal
}

func (w *Watchdog) stop() error {
	if !w.ours {
		return nil
	}
	if w.device == nil {
		err := w.open()
		switch {
		case leftAlone(err):
			return err
		case errors.Is(err, ErrBusy), errors.Is(err, ErrGone): // it is somebody else's now, or nobody's
			w.ours = false
			return nil
		case err != nil:
			w.ours = false
			return err
		case len(w.claims) > 0: // one came while it was being opened
			return nil
		}
	}
	device := w.device
	w.device, w.refused, w.timeout, w.fed, w.ours = nil, 0, 0, 0, false
	var err error
	w.unlocked(func() { err = device.Stop() })
	return err
}

// report logs a new trouble, and tells the claims when the device has failed for too long to be a proof.
func (w *Watchdog) report(err error) {
	if err == nil {
		w.reported = ""
	} else if text := err.Error(); text != w.reported && !errors.Is(err, errOverdue) {
		w.reported = text
		w.host.Report(err)
	}
	works := w.timeout != 0 && w.fed != 0
	if err == nil || leftAlone(err) || works {
		w.failing = 0
		return
	}
	if w.failing == 0 {
		w.failing = clock.Now()
	}
	for _, c := range w.claims {
		if c.lost != nil && clock.Now()-w.failing >= min(c.timeout/4, w.patience) {
			go c.lost(err)
			c.lost = nil
		}
	}
}
