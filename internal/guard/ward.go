package guard

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"

	"baton/internal/bounded"
	"baton/internal/clock"
	"baton/internal/core"
	"baton/internal/guard/rules"
	"baton/internal/record"
	"baton/internal/vip"
)

// netlinkLimit is how long a demotion waits for the addresses to come off. It is under
// vip.Remove's own, so that a stuck kernel costs all services one wait, and not one each.
const netlinkLimit = 750 * time.Millisecond

// ward drives the rules for one service. Whatever may block runs on a goroutine of its own, and comes back as an event.
type ward struct {
	g          *guard
	instance   record.Instance
	files      Files
	log        *slog.Logger
	alarm      *clock.Alarm
	slot       slotID
	disk       bounded.Lane  // every use of run_dir but the ledger
	swept      bool          // no hook is left in the ledger. Hooks take turns, so it needs no lock
	firstSweep chan struct{} // closed when that has been tried
	finished   chan struct{}

	mu      sync.Mutex
	rules   *rules.Machine
	alarmAt core.Time
	lock    *os.File // nil once the ward has let go of it
	charge  Charge
	claims  claims
	cancels map[uint64]context.CancelFunc
	gone    bool // the supervisor is done with it, or dead
}

func newWard(g *guard, a *adoption) (*ward, error) {
	c := a.Charge
	alarm, err := clock.NewAlarm()
	if err != nil {
		return nil, err
	}
	w := &ward{
		g: g, instance: c.Instance, charge: c, lock: g.link.takeFile(), files: c.Files, alarm: alarm, alarmAt: core.Never, slot: a.Slot, swept: a.Swept,
		log: g.log.With("service", c.Context.Service, "node", c.Context.Node), finished: make(chan struct{}), cancels: map[uint64]context.CancelFunc{},
		rules: rules.New(clock.Now(), c.settings(), c.Watchdog.Device != "", a.Handover),
	}
	if w.lock == nil {
		return nil, errors.New("the host lock did not arrive; the limit on open files may be too low")
	}
	w.adoptDog(a.MayBeActive, a.Secured)
	w.sweepFirst(a.Running)
	w.step(rules.Deadline(a.Deadline))
	go w.watch()
	return w, nil
}

func (w *ward) step(event rules.Event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.apply(w.now(), event)
}

// now returns the time, once the rules know of any extension of the deadline that the board shows.
func (w *ward) now() core.Time {
	now := clock.Now() // before the board is read: see Handle.extend
	if d := w.rules.Deadline(); d.Term != 0 && now >= d.Until && w.slot != 0 {
		if until := core.Time(w.g.board.slot(w.slot).Load()); until > now {
			w.apply(now, rules.Extended{Until: until})
		}
	}
	return now
}

func (w *ward) apply(now core.Time, event rules.Event) {
	orders := w.rules.Step(now, event)
	w.moveClaim()
	for _, order := range orders {
		w.obey(order)
	}
	if wake := w.rules.Wake(); wake != w.alarmAt {
		w.alarmAt = wake
		w.alarm.Set(wake)
	}
}

func (w *ward) watch() {
	for w.alarm.Wait() {
		// If the guard itself was slow, a later deadline that came in time may still be unread.
		for range 5 {
			if !w.g.link.behind() {
				break
			}
			time.Sleep(time.Millisecond)
		}
		w.mu.Lock()
		w.alarmAt = core.Never
		w.apply(w.now(), rules.Tick{})
		w.mu.Unlock()
	}
}

func (w *ward) obey(order rules.Order) {
	switch o := order.(type) {
	case rules.RemoveAddresses:
		go w.removeAddresses(w.charge.Addresses)
	case rules.WriteMarks:
		w.carryOut(o.ID, func(ctx context.Context) error { return w.onDisk(ctx, o.Limit, w.syncMarks) })
	case rules.ArmWatchdog:
		w.carryOut(o.ID, w.claims.inTurn(w.armClaim()))
	case rules.ReleaseWatchdog:
		w.carryOut(o.ID, w.claims.inTurn(w.releaseClaim()))
	case rules.StartHook:
		charge := w.charge
		w.carryOut(o.ID, func(ctx context.Context) error { return w.execute(ctx, o.Job, charge) })
	case rules.Cancel:
		if cancel := w.cancels[o.ID]; cancel != nil {
			cancel()
		}
	case rules.Tell:
		w.tell(replyOf(o.Event))
	case rules.Log:
		w.report(o.Job, o.Level, o.Text)
	case rules.Unasked:
		if o.Possible {
			w.log.Warn("the guard is demoting the service", "term", o.Term, "why", o.Why)
		} else {
			w.log.Warn("the guard cannot demote the service, because only a callback can", "why", o.Why)
		}
	case rules.RecordDeath:
		w.carryOut(o.ID, func(context.Context) error { return w.recordDeath(o.Outcome) })
	case rules.Finish:
		go w.close(w.claims.inTurn(func() error { return nil }))
	}
}

// carryOut runs an order, and answers it unless its id is 0.
func (w *ward) carryOut(id uint64, do func(context.Context) error) {
	if id == 0 {
		go do(context.Background()) //nolint:errcheck // the supervisor's host check finds what fails
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	w.cancels[id] = cancel
	go func() {
		defer cancel()
		err := do(ctx)
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.cancels, id)
		w.apply(w.now(), rules.Done{ID: id, Err: err})
	}()
}

func (w *ward) removeAddresses(addresses []vip.Address) {
	var err error
	if len(addresses) > 0 {
		err = w.g.netlink.Do(context.Background(), netlinkLimit, func() error { return vip.Remove(addresses) })
	}
	if err != nil {
		w.log.Error("cannot remove the address", "err", err)
	}
	w.step(rules.AddressesRemoved{Err: err})
}

func (w *ward) tell(r reply) {
	r.Instance = w.instance
	w.g.link.send(r, nil)
}

func (w *ward) update(c Charge) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.charge = c
	w.apply(w.now(), rules.Updated{Settings: c.settings()})
}

// relock takes a host lock in place of one whose file is gone.
func (w *ward) relock(lock *os.File) {
	w.mu.Lock()
	defer w.mu.Unlock()
	go w.lock.Close() // closing waits for the disk
	w.lock = lock
}

// leave is the end of the supervisor's say.
func (w *ward) leave(died bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.gone = true
	w.apply(w.now(), rules.SupervisorGone{Died: died})
}

// close lets go of the host lock, after the last write to run_dir: a later one could undo a successor's.
func (w *ward) close(awaitWatchdog func(context.Context) error) {
	defer close(w.finished)
	<-w.firstSweep
	_ = awaitWatchdog(context.Background()) // a freeze may be stopping it
	w.mu.Lock()
	w.alarm.Close()
	w.mu.Unlock()
	defer w.leaveDog()
	_ = bounded.Call(rules.MarkLimit, func() error {
		return w.disk.Do(context.Background(), core.Never, func() error {
			_ = w.syncMarks() // at worst the next instance demotes once more
			w.mu.Lock()
			lock := w.lock
			w.lock = nil
			w.mu.Unlock()
			return lock.Close()
		})
	})
}
