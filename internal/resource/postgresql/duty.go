package postgresql

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"baton/internal/record"
	"baton/internal/resource"
	"baton/internal/resource/postgresql/rules"
	"baton/internal/sys/proc"
)

const (
	// primaryPace bounds how long a lost mode or a stalled standby goes unseen.
	primaryPace = 250 * time.Millisecond
	standbyPace = time.Second
	// hurriedPace is for a while after any change, when a failover may be waiting for the next look.
	hurriedPace, hurryFor = 50 * time.Millisecond, 3 * time.Second
	// slowPace is for what costs a process, or seldom matters.
	slowPace  = time.Second
	factsPace = 3 * time.Second
)

// Duty keeps the server in every role. Its watcher only looks and reports, so that the
// verdicts keep coming while its worker starts, rewinds or copies the database.
type Duty struct {
	*server
	group      resource.Group
	wake, work chan struct{}
	done       chan struct{}

	mu         sync.Mutex
	waiting    []chan verdicts // for the next look
	latest     sight
	hurryUntil time.Time
	activity   activity
	requests   requests
	copies     int // that this instance has finished
	restarted  restart
	// caughtUpAt is where the primary was when the worker last found that this node can follow it.
	caughtUpAt rules.LSN
	// interrupt ends the worker's wait for a primary that has been replaced.
	interrupt func()
}

// sight is the outcome of one look. The sample, the facts and the slots mean something only if err is nil.
type sight struct {
	sample
	facts  facts
	slots  []slot
	master postmaster
	runs   bool
	err    error
	// timeline is the one that it writes, receives or is heading for.
	timeline uint32
	// inDoubt is record.Copy's.
	inDoubt bool
	// system is the database's identifier.
	system uint64
	// stalled is why a primary's commits get nowhere, or "".
	stalled string
	// promoting: a promotion was at work at the start or the end of the look.
	promoting bool
}

type verdicts struct{ active, standby resource.Status }

// Keep begins the duty.
func (s *server) Keep(ctx context.Context, group resource.Group) resource.Duty {
	d := &Duty{server: s, group: group, wake: make(chan struct{}, 1), work: make(chan struct{}, 1), done: make(chan struct{}), interrupt: func() {}}
	d.latest.err = errors.New("baton has not looked at PostgreSQL yet")
	var both sync.WaitGroup
	both.Go(func() { (&watcher{Duty: d}).run(ctx) })
	both.Go(func() { (&worker{Duty: d}).run(ctx) })
	go func() {
		both.Wait()
		close(d.done)
	}()
	return d
}

// Done is closed when the duty has ended.
func (d *Duty) Done() <-chan struct{} { return d.done }

func poke(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (d *Duty) locked(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
}

// Wake says that the role, the term or the operator's requests have changed.
func (d *Duty) Wake() {
	d.locked(func() { d.interrupt() })
	d.hurry()
}

func (d *Duty) hurry() {
	d.locked(func() { d.hurryUntil = time.Now().Add(hurryFor) })
	poke(d.wake)
}

func (d *Duty) hurried() (is bool) {
	d.locked(func() { is = time.Now().Before(d.hurryUntil) })
	return is
}

func (d *Duty) lastSight() (s sight) {
	d.locked(func() { s = d.latest })
	return s
}

// Check returns the verdicts of the next look.
func (d *Duty) Check(ctx context.Context) (active, standby resource.Status) {
	answer := make(chan verdicts, 1)
	d.locked(func() {
		d.waiting = append(d.waiting, answer)
		if d.latest.err != nil || d.latest.Recovering || time.Now().Before(d.hurryUntil) { // a steady primary's next look is near
			poke(d.wake)
		}
	})
	select {
	case v := <-answer:
		return v.active, v.standby
	case <-ctx.Done():
		d.locked(func() { d.waiting = slices.DeleteFunc(d.waiting, func(c chan verdicts) bool { return c == answer }) })
		silence := resource.Status{State: resource.Unknown, Reason: "PostgreSQL, or its disk, does not answer"}
		return silence, silence
	}
}

// Position is how far the server has replayed, and not how much it has received. Every
// node in sync has every acknowledged commit, so the best is the one with the least left to do.
func (d *Duty) Position(ctx context.Context) (record.Number, error) {
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	if status, _ := d.Check(ctx); status.State != resource.Running {
		return record.Number{}, errors.New("no position: " + status.Reason)
	}
	now := d.lastSight()
	if !now.Recovering {
		now.Replayed = now.Flushed
	}
	return record.ParseNumber(fmt.Sprint(uint64(now.Replayed)))
}

// handsOffNow reports whether the operator, or baton's end, forbids changing the server. Until etcd has answered, it may.
func handsOffNow(v resource.View) bool {
	return v.Records == nil || v.Records.Control.Freezes() || v.Leaving
}

// addressOf returns where a node's server is. A member that runs no driver says only where its heartbeats go.
func (d *Duty) addressOf(m *record.Member) netip.AddrPort {
	switch {
	case m == nil:
		return netip.AddrPort{}
	case m.Copy.Address.IsValid() || !m.Heartbeat.IsValid():
		return m.Copy.Address
	}
	return netip.AddrPortFrom(m.Heartbeat.Addr(), uint16(d.Port))
}

// upstream returns the node to follow, or "".
func (d *Duty) upstream(v resource.View) (node string, address netip.AddrPort) {
	if v.Records == nil || v.Records.Active() == "" || v.Records.Active() == d.host.Node {
		return "", address
	}
	return v.Records.Active(), d.addressOf(v.Records.Member(v.Records.Active()))
}

// follows reports whether the server streams from the active node. One whose baton is away in a pause keeps its address to itself.
func (d *Duty) follows(v resource.View, now *sight) bool {
	node, address := d.upstream(v)
	streams := now.err == nil && now.Recovering && now.Receiver.Streaming
	return node != "" && streams && (!address.IsValid() || now.Receiver.Host == address.Addr().String())
}

// watcher is the duty's first goroutine.
type watcher struct {
	*Duty
	conn *session
	// watched is the postmaster that conn belongs to.
	watched         proc.Process
	unwatch         context.CancelFunc
	slowAt, factsAt time.Time
	verdicts        verdicts
	copy            copyState
	primary         primaryWatch
	advice          []string
	configured      string // the sample's Loaded, when the files were last seen to
}

func (w *watcher) run(ctx context.Context) {
	w.unwatch = func() {}
	defer func() { w.conn.close() }()
	for ctx.Err() == nil {
		pace := w.round(ctx)
		select {
		case <-ctx.Done():
		case <-w.wake:
		case <-time.After(pace):
		}
	}
}

// round looks once, and returns how soon to look again.
func (w *watcher) round(ctx context.Context) time.Duration {
	var waiting []chan verdicts
	w.locked(func() { waiting, w.waiting = w.waiting, nil })
	view := w.group.View()
	promoting := w.isPromoting(view)
	now := w.look(ctx, view)
	if ctx.Err() != nil {
		return 0
	}
	now.promoting = promoting || w.isPromoting(view)
	leads := view.Active && now.err == nil && !now.Recovering
	w.trackCopy(ctx, view, &now) // first, so that no verdict lets a copy in doubt be elected
	if leads {
		w.watchPrimary(view, &now)
	} else {
		w.primary = primaryWatch{}
	}
	if now.stalled != "" && w.lastSight().stalled == "" {
		w.warn("commits are stalled: %s", now.stalled)
	}
	w.locked(func() { w.latest = now })
	v := verdicts{w.asActive(view, &now), w.asStandby(view, &now)}
	for _, answer := range waiting {
		answer <- v
	}
	if v.active.State != w.verdicts.active.State || v.standby.State != w.verdicts.standby.State {
		w.group.VerdictsChanged()
	}
	w.verdicts = v
	if advice := w.advise(view, &now); !slices.Equal(advice, w.advice) {
		w.advice = advice
		w.group.Advise(advice)
	}
	if now.err == nil && now.Loaded != w.configured && !leads && !handsOffNow(view) && view.Standby {
		w.configured = now.Loaded
		w.locked(func() { w.requests.configure = true })
	}
	poke(w.work)
	switch {
	case leads && w.mustRelease(&now):
		began := time.Now()
		w.release(ctx)
		return primaryPace - time.Since(began)
	case w.hurried() && !w.follows(view, &now), view.Active && now.err != nil: // whatever starts there next must be checked at once
		return hurriedPace
	case view.Active:
		return primaryPace
	}
	return standbyPace
}

func (w *watcher) look(ctx context.Context, view resource.View) (now sight) {
	now.master, now.runs = w.postmaster()
	if now.master.PID != w.watched.PID || now.master.Start != w.watched.Start {
		w.hangUp()
		w.unwatch()
		w.watched = now.master.Process
		w.locked(func() { w.caughtUpAt = 0 }) // the next server may have other data
		if now.runs {
			var life context.Context
			life, w.unwatch = context.WithCancel(ctx)
			proc.Watch(life, w.watched, w.hurry)
		}
	}
	if w.conn == nil {
		now.err = w.usable()
	}
	if now.err == nil && !now.runs {
		now.err = errors.New("PostgreSQL is not running")
	}
	if now.err == nil && now.master.phase == "stopping" { // a smart shutdown goes on answering old sessions, and waits for this one
		now.err = errors.New("PostgreSQL is shutting down")
	}
	if now.err == nil {
		ctx, cancel := context.WithTimeout(ctx, view.Config.Health.Deadman)
		defer cancel()
		if now.err = w.ask(ctx, &now); now.err == nil && !now.Recovering {
			now.err = w.checkWritable(ctx, &now)
		}
	}
	if now.err != nil {
		w.hangUp()
		w.stopPutBack(ctx, &now)
	}
	return now
}

func (w *watcher) hangUp() {
	w.conn.close()
	w.conn = nil
}

// ask keeps its connection, so that clients who take all the others cannot make the server look dead.
func (w *watcher) ask(ctx context.Context, now *sight) (err error) {
	last, fresh := w.lastSight(), w.conn == nil
	if fresh {
		if w.conn, err = w.open(ctx); err != nil {
			return err
		}
		if err := w.checkPort(now.master.PID); err != nil {
			return err
		}
	}
	if now.sample, err = w.conn.look(ctx); err != nil {
		if !fresh && ctx.Err() == nil { // somebody may only have ended the session
			w.hangUp()
			return w.ask(ctx, now)
		}
		return err
	}
	now.facts, now.slots, now.timeline, now.system = last.facts, last.slots, last.timeline, last.system
	if now.system == 0 || fresh {
		now.system = w.system()
	}
	if fresh || now.Loaded != last.Loaded || time.Since(w.factsAt) > factsPace { // a reload that fails leaves Loaded as it is
		w.factsAt = time.Now()
		if now.facts, err = ask1[facts](ctx, w.conn, factsQuery); err != nil {
			return err
		}
	}
	if fresh || now.Recovering != last.Recovering || now.Receiver.Timeline != last.Receiver.Timeline {
		now.timeline, _, _ = w.newestHistory() // it is only shown
	}
	if !fresh && time.Since(w.slowAt) < slowPace {
		return nil
	}
	w.slowAt = time.Now()
	if now.slots, err = ask1[[]slot](ctx, w.conn, slotsQuery); err != nil {
		return err
	}
	return w.knock(ctx)
}

func (w *watcher) failure(now *sight) resource.Status {
	if !now.runs {
		return resource.Status{State: resource.Stopped, Reason: now.err.Error()}
	}
	return resource.Status{State: resource.Failed, Reason: now.err.Error()}
}

// asActive has a standby fit whether or not it streams: its primary may just have died.
func (w *watcher) asActive(view resource.View, now *sight) resource.Status {
	switch {
	case now.err != nil && now.promoting:
		return resource.Status{State: resource.Running} // the promotion may be restarting it, and fails by itself if it cannot
	case now.err != nil:
		return w.failure(now)
	case view.Active && now.Recovering:
		return resource.Status{State: resource.Stopped, Reason: restartedReadOnly}
	case view.Standby && now.facts.Broken != "":
		return resource.Status{Reason: "PostgreSQL cannot read its settings, so as the primary it would hold every commit: " + now.facts.Broken}
	case w.primary.jammed:
		return resource.Status{Reason: "commits wait for a standby that has been struck off, since PostgreSQL does not take its new settings"}
	case w.primary.diskStuck():
		return resource.Status{Reason: "PostgreSQL cannot write its WAL; look for a hung disk"}
	}
	return resource.Status{State: resource.Running}
}

func (w *watcher) asStandby(view resource.View, now *sight) resource.Status {
	node, _ := w.upstream(view)
	switch {
	case now.err != nil:
		return w.failure(now)
	case !now.Recovering:
		return resource.Status{Reason: "this node is the primary"}
	case node == "":
		return resource.Status{Reason: "there is no primary to stream from"}
	case !w.follows(view, now):
		return resource.Status{Reason: "not streaming from " + node}
	}
	return resource.Status{State: resource.Running}
}
