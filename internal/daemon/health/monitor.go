package health

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"baton/hooks"
	"baton/internal/sys/clock"
	"baton/internal/sys/printable"
)

// Config says what a Monitor checks.
type Config struct {
	// Active nil is always fit. Standby nil is "as active": one probe answers for both.
	Active, Standby Probe
	// ActiveEnds and StandbyEnds are those that the two probes were given, if any.
	ActiveEnds, StandbyEnds Ends
	// Both, if set, replaces Active and Standby.
	Both DualProbe
	// Interval is the time between the starts of checks, and
	// Deadman is one check's timeout. Both must be positive.
	Interval, Deadman time.Duration
	// InStep shortens the first intervals, until checks share their wake-ups with the process's
	// other work. It is not for many monitors, whose checks would all start at once.
	InStep bool
}

// Monitor runs checks and reports their results.
type Monitor struct {
	lanes []*lane
	// mu makes the lanes deliver one at a time.
	mu sync.Mutex
}

// NewMonitor returns a Monitor that calls deliver with each result, one call at
// a time. A result that a later check has overtaken is dropped. No check starts
// while deliver blocks, and it must return once Run's context has ended.
func NewMonitor(cfg Config, deliver func(Result)) *Monitor {
	if cfg.Active == nil {
		cfg.Active = func(context.Context) Outcome { return passed }
	}
	m := &Monitor{}
	add := func(active, standby bool, probe DualProbe, ends Ends) {
		m.lanes = append(m.lanes, &lane{
			probe: probe, ends: ends, interval: cfg.Interval, deadman: cfg.Deadman, inStep: cfg.InStep, kick: make(chan struct{}, 1),
			deliver: func(r Result) {
				if !active {
					r.Active = Outcome{}
				}
				if !standby {
					r.Standby = Outcome{}
				}
				r.Active.Detail = printable.Clean(r.Active.Detail, MaxDetail)
				r.Standby.Detail = printable.Clean(r.Standby.Detail, MaxDetail)
				m.mu.Lock()
				defer m.mu.Unlock()
				deliver(r)
			},
		})
	}
	switch {
	case cfg.Both != nil:
		add(true, true, cfg.Both, nil)
	case cfg.Standby == nil:
		add(true, true, cfg.Active.dual, cfg.ActiveEnds)
	default:
		add(true, false, cfg.Active.dual, cfg.ActiveEnds)
		add(false, true, cfg.Standby.dual, cfg.StandbyEnds)
	}
	return m
}

func (p Probe) dual(ctx context.Context) (active, standby Outcome) {
	o := p(ctx)
	return o, o
}

// Run checks at once and then every interval, until ctx ends. It returns when
// running checks have ended, or after a bounded wait for one that ignores its
// context. Nothing is delivered after that.
func (m *Monitor) Run(ctx context.Context) {
	var wg sync.WaitGroup
	for _, l := range m.lanes {
		wg.Go(func() { l.run(ctx) })
	}
	wg.Wait()
}

// Kick asks for a check that starts now, or as soon as a running one allows.
// It never blocks.
func (m *Monitor) Kick() {
	for _, l := range m.lanes {
		select {
		case l.kick <- struct{}{}:
		default:
		}
	}
}

// maxRunning lets a second check stand in for one that hangs, and no more.
const maxRunning = 2

// lane schedules one probe, so that one which hangs cannot starve the other.
type lane struct {
	probe             DualProbe
	ends              Ends
	deliver           func(Result)
	interval, deadman time.Duration
	inStep            bool
	kick              chan struct{}

	running           []*check // oldest first
	started, reported uint64   // the newest check's number, of each kind
	due               time.Time
}

type check struct {
	number uint64
	began  time.Time
	result Result // valid once the check has been sent back
}

// overdueGrace gives a probe time to report its own timeout, which says more.
const overdueGrace = 250 * time.Millisecond

func (l *lane) run(ctx context.Context) {
	finished := make(chan *check, maxRunning)
	defer l.drain(finished)
	timer := time.NewTimer(l.interval)
	defer timer.Stop()
	for ctx.Err() == nil {
		if wake := l.advance(ctx, finished); wake.IsZero() {
			timer.Stop()
		} else {
			timer.Reset(time.Until(wake))
		}
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-l.kick:
			l.due = time.Time{}
		case end := <-l.ends:
			// A check that is running may have seen the process alive, so its result is dropped.
			l.reported, l.due = l.started, time.Time{}
			if ctx.Err() == nil {
				l.deliver(Result{Active: end, Standby: end})
			}
		case c := <-finished:
			l.running = slices.DeleteFunc(l.running, func(r *check) bool { return r == c })
			if ctx.Err() == nil {
				l.report(c, c.result)
			}
		}
	}
}

// advance does what is due, and returns when to call it again; zero if only
// the end of a check can change anything.
func (l *lane) advance(ctx context.Context, finished chan<- *check) (wake time.Time) {
	if len(l.running) < maxRunning && !time.Now().Before(l.nextStart()) {
		l.started++
		c := &check{number: l.started, began: time.Now()}
		l.running, l.due = append(l.running, c), c.began.Add(l.interval)
		if l.inStep {
			l.due = c.began.Add(clock.UntilStep(clock.Now(), l.interval))
		}
		go func() {
			c.result = l.check(ctx)
			finished <- c
		}()
	}
	if len(l.running) < maxRunning {
		wake = l.nextStart()
	}
	// A probe that ignores its context keeps its place, but not its silence.
	for _, c := range l.running {
		if overdue := c.began.Add(l.deadman + overdueGrace); !time.Now().Before(overdue) {
			l.report(c, l.timedOut())
		} else if c.number > l.reported && (wake.IsZero() || overdue.Before(wake)) {
			wake = overdue
		}
	}
	return wake
}

func (l *lane) nextStart() time.Time {
	if len(l.running) > 0 {
		if suspect := l.running[0].began.Add(l.deadman / 2); suspect.After(l.due) {
			return suspect
		}
	}
	return l.due
}

func (l *lane) check(ctx context.Context) (r Result) {
	ctx, cancel := context.WithTimeout(ctx, l.deadman)
	defer cancel()
	r.Active, r.Standby = l.probe(ctx)
	return r
}

func (l *lane) timedOut() Result {
	o := Outcome{NoAnswer, fmt.Sprintf("no answer within %v", l.deadman)}
	return Result{Active: o, Standby: o}
}

func (l *lane) report(c *check, r Result) {
	if c.number <= l.reported {
		return
	}
	l.reported = c.number
	took := time.Since(c.began)
	// A pass that old, say from before this process was frozen, proves nothing now.
	if took > l.deadman && (r.Active.Verdict == Pass || r.Standby.Verdict == Pass) {
		r = l.timedOut()
	}
	r.Took = took
	l.deliver(r)
}

// drain waits for cancelled checks, so that no command outlives the monitor.
func (l *lane) drain(finished <-chan *check) {
	patience := time.After(hooks.KillWait)
	for range l.running {
		select {
		case <-finished:
		case <-patience:
			return
		}
	}
}
