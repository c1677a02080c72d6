package lease

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"baton/internal/sys/clock"
)

const (
	pingEvery = 10 * time.Second       // when idle; a slow call brings a ping at once
	pingPause = 100 * time.Millisecond // least time between pings, however many calls are slow
	// redialEvery bounds how long the end of an outage goes unnoticed. Each try
	// is a new socket, so TCP's retransmission and SYN back-offs do not add to it.
	redialEvery = 300 * time.Millisecond
	dialTimeout = 2 * time.Second
	// One try at a time is patient, so that slow name servers and long paths work too.
	patientDialTimeout = 20 * time.Second
)

// endpoint keeps one working link to one member.
type endpoint struct {
	target
	client *Client
	doubt  signal // asks for a ping now
	// overdue is set while a ping is late, long before the member counts as down.
	overdue atomic.Bool
	avoid   atomic.Pointer[netip.Addr] // of the name's addresses, the one to try last

	mu      sync.Mutex
	link    *link         // nil before the first connection
	trouble error         // why the member is down; nil while it is up or not yet tried
	changed chan struct{} // closed when link or trouble changes
}

// state returns the open link, if any, and why the member is down, if it is.
// A silent member has both.
func (e *endpoint) state() (l *link, changed <-chan struct{}, trouble error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.link != nil && e.link.ctx.Err() == nil {
		l = e.link
	}
	return l, e.changed, e.trouble
}

// healthy returns the link of a member that is up, or nil.
func (e *endpoint) healthy() *link {
	if l, _, trouble := e.state(); trouble == nil {
		return l
	}
	return nil
}

// responsive reports whether a call is likely to be answered here.
func (e *endpoint) responsive() bool {
	l := e.healthy()
	return l != nil && l.trusted.Load() && !e.overdue.Load()
}

// await waits for a link to a member that is up. It gives up on any trouble that fatal accepts.
func (e *endpoint) await(ctx context.Context, fatal func(trouble error) bool) (*link, error) {
	for {
		l, changed, trouble := e.state()
		switch {
		case trouble != nil && fatal(trouble):
			return nil, trouble
		case trouble == nil && l != nil:
			return l, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, errNoAnswer
		}
	}
}

func (e *endpoint) latest() *link {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.link
}

func (e *endpoint) publish(l *link, trouble error) {
	if l != nil && e.latest() != l {
		e.client.trust.connected(l)
	}
	e.mu.Lock()
	oldLink, oldTrouble := e.link, e.trouble
	e.link, e.trouble = l, trouble
	close(e.changed)
	e.changed = make(chan struct{})
	e.mu.Unlock()

	wasOverdue := trouble == nil && e.overdue.Swap(false)
	if wasOverdue || l != oldLink || (trouble == nil) != (oldTrouble == nil) {
		e.client.trust.review()
	}
	if oldLink != nil && oldLink != l {
		oldLink.fail(errHungUp) // calls that were stuck on it move to the new link
	}
	switch {
	case trouble != nil && oldTrouble == nil:
		e.client.log.Warn("etcd endpoint is down", "endpoint", e.name, "reason", trouble.Error())
	case trouble == nil && oldTrouble != nil:
		e.client.log.Info("etcd endpoint is back", "endpoint", e.name)
	}
}

// maintain runs until ctx ends.
func (e *endpoint) maintain(ctx context.Context) {
	var l *link
	for {
		previous := l
		if l = e.establish(ctx, previous); l == nil {
			if previous != nil {
				previous.fail(ErrClosed)
			}
			return
		}
		if e.client.cfg.Username != "" && l != previous {
			// Log in ahead of need. The call that needs the token reports a failure.
			_, _, _ = l.tokenOrAttempt()
		}
		pinged := time.Now()
		select {
		case <-time.After(clock.UntilStep(clock.Now(), pingEvery)):
		case <-e.doubt:
		case <-l.ctx.Done():
		case <-ctx.Done():
		}
		clock.Sleep(ctx, pingPause-time.Since(pinged))
	}
}

// establish returns a link that has just answered, or nil once ctx ends. It
// pings the old link and, while that is silent, races new connections against
// it. A member that is merely slow thus keeps its link and its calls.
func (e *endpoint) establish(ctx context.Context, old *link) *link {
	type outcome struct {
		link    *link
		err     error
		old     bool
		patient bool
	}
	var tries sync.WaitGroup
	defer tries.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan outcome)
	report := func(o outcome) {
		select {
		case outcomes <- o:
		case <-ctx.Done():
			if o.link != nil && !o.old {
				o.link.fail(errHungUp)
			}
		}
	}

	redial := time.NewTimer(redialEvery)
	defer redial.Stop()
	if old == nil {
		redial.Reset(0)
	} else {
		tries.Go(func() { report(outcome{link: old, err: old.ping(ctx), old: true}) })
		tries.Go(func() {
			if clock.Sleep(ctx, pingPause) && old.echoes(ctx, dialTimeout) {
				report(outcome{link: old, old: true})
			}
		})
	}
	patientRunning := false
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-redial.C:
			redial.Reset(redialEvery)
			if !e.overdue.Swap(true) {
				e.client.trust.review()
			}
			patient, timeout := !patientRunning, dialTimeout
			if patient {
				patientRunning, timeout = true, patientDialTimeout
			}
			tries.Go(func() {
				ctx, cancel := context.WithTimeout(ctx, timeout)
				defer cancel()
				l, err := e.dial(ctx)
				report(outcome{link: l, err: err, patient: patient})
			})
		case o := <-outcomes:
			patientRunning = patientRunning && !o.patient
			switch {
			case ctx.Err() != nil && o.err != nil:
				return nil
			case o.err == nil && !o.old && old != nil && old.echoes(ctx, retryPause):
				o.link.fail(errHungUp) // the member had stalled, and wakes for both
				e.publish(old, nil)
				return old
			case o.err == nil:
				e.publish(o.link, nil)
				return o.link
			case o.old:
				old.fail(o.err)
				redial.Reset(0)
			default:
				e.publish(old, o.err)
			}
		}
	}
}

func isTLS(err error) bool { return errors.Is(err, errTLS) }
