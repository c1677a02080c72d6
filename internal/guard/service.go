package guard

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"baton/hooks"
	"baton/internal/core"
	"baton/internal/guard/rules"
	"baton/internal/record"
	"baton/internal/sys/bounded"
	"baton/internal/sys/clock"
	"baton/vip"
)

// netlinkLimit is how long a demotion waits for the addresses to come off. It is under
// vip.Remove's own, so that a stuck kernel costs all services one wait, and not one each.
const netlinkLimit = 750 * time.Millisecond

// service drives the rules for one service. Whatever may block runs on a goroutine of its own, and comes back as an event.
type service struct {
	g          *guard
	instance   record.Instance
	files      Files
	log        *slog.Logger
	alarm      *clock.Alarm
	slot       slotID
	disk       bounded.Lane  // every use of run_dir but the ledger and the notices
	turnDisk   bounded.Lane  // the notices' lock, which must hold nothing else up
	swept      atomic.Bool   // no hook is left in the ledger
	firstSweep chan struct{} // closed when that has been tried
	finished   chan struct{}
	gate       gateDriver

	mu       sync.Mutex
	rules    *rules.Machine
	alarmAt  core.Time
	lock     *os.File // nil once the service has let go of it
	spec     ServiceSpec
	claims   claims
	steps    steps
	cancels  map[uint64]context.CancelFunc
	notifier notifier
	gone     bool // the supervisor is done with it, or dead
	died     bool
}

func newService(g *guard, a *adoption) (*service, error) {
	spec := a.Spec
	alarm, err := clock.NewAlarm()
	if err != nil {
		return nil, err
	}
	svc := &service{
		g: g, instance: spec.Instance, spec: spec, lock: g.link.takeFile(), files: spec.Files, alarm: alarm, alarmAt: core.Never, slot: a.Slot,
		log: g.log.With("service", spec.Context.Service, "node", spec.Context.Node), finished: make(chan struct{}), cancels: map[uint64]context.CancelFunc{},
		rules: rules.New(clock.Now(), spec.settings(), spec.Watchdog.Device != "", a.Handover),
	}
	if svc.lock == nil {
		return nil, errors.New("the host lock did not arrive; the limit on open files may be too low")
	}
	svc.adoptWatchdog(a.MayBeActive, a.Secured)
	svc.swept.Store(a.Swept)
	svc.steps.list, svc.steps.mayBeStale = a.Steps, !a.Swept
	svc.sweepFirst(a.Running)
	svc.adoptNotices(a.Notices)
	svc.step(rules.Deadline(a.Deadline))
	go svc.watch()
	return svc, nil
}

func (svc *service) step(event rules.Event) {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	svc.apply(svc.now(), event)
}

// now returns the time, once the rules know of any extension of the deadline that the shared memory shows.
func (svc *service) now() core.Time {
	now := clock.Now() // before the shared memory is read: see Handle.extend
	if d := svc.rules.Deadline(); d.Term != 0 && svc.slot != 0 {
		if until := core.Time(svc.g.deadlines.slot(svc.slot).Load()); until > max(now, d.Until) {
			svc.apply(now, rules.Extended{Until: until})
		}
	}
	return now
}

func (svc *service) apply(now core.Time, event rules.Event) {
	orders := svc.rules.Step(now, event)
	svc.moveClaim()
	for _, order := range orders {
		svc.obey(order)
	}
	if wake := svc.rules.Wake(); wake != svc.alarmAt {
		svc.alarmAt = wake
		svc.alarm.Set(wake)
	}
}

func (svc *service) watch() {
	for svc.alarm.Wait() {
		// If the guard itself was slow, a later deadline that came in time may still be unread.
		for range 5 {
			if !svc.g.link.behind() {
				break
			}
			time.Sleep(time.Millisecond)
		}
		svc.mu.Lock()
		svc.alarmAt = core.Never
		svc.apply(svc.now(), rules.Tick{})
		svc.mu.Unlock()
	}
}

func (svc *service) obey(order rules.Order) {
	switch o := order.(type) {
	case rules.RemoveAddresses:
		go svc.removeAddresses(svc.spec.Addresses)
	case rules.WriteMarks:
		svc.carryOut(o.ID, func(ctx context.Context) error { return svc.onDisk(ctx, o.Limit, svc.syncMarks) })
	case rules.ArmWatchdog:
		svc.carryOut(o.ID, svc.claims.inTurn(svc.armClaim()))
	case rules.ReleaseWatchdog:
		svc.carryOut(o.ID, svc.claims.inTurn(svc.releaseClaim()))
	case rules.StartHook:
		spec := svc.spec
		svc.carryOut(o.ID, func(ctx context.Context) error { return svc.executeAndCount(ctx, o.Job, spec) })
	case rules.Cancel:
		if cancel := svc.cancels[o.ID]; cancel != nil {
			cancel()
		}
	case rules.Tell:
		svc.tell(replyOf(o.Event))
	case rules.Log:
		svc.report(o.Job, logLine{Level: o.Level, Text: o.Text})
	case rules.Unasked:
		if o.Possible {
			svc.count(Counts{Demotions: 1})
			svc.log.Warn("the guard is demoting the service", "term", o.Term, "why", o.Why)
		} else {
			svc.log.Warn("the guard cannot demote the service, because only a callback can", "why", o.Why)
			go svc.notifyDemoted(Job{Context: hooks.Context{Term: o.Term, Reason: o.Why}})
		}
	case rules.RecordDeath:
		svc.carryOut(o.ID, func(context.Context) error { return svc.recordDeath(o.Outcome) })
	case rules.Finish:
		svc.notifyStopped()
		go svc.close(svc.claims.inTurn(func() error { return nil }))
	default:
		svc.obeyGate(order)
	}
}

// carryOut runs an order, and answers it unless its id is 0.
func (svc *service) carryOut(id uint64, do func(context.Context) error) {
	if id == 0 {
		go do(context.Background()) //nolint:errcheck // the supervisor's host check finds what fails
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	svc.cancels[id] = cancel
	go func() {
		defer cancel()
		err := do(ctx)
		svc.mu.Lock()
		defer svc.mu.Unlock()
		delete(svc.cancels, id)
		svc.apply(svc.now(), rules.Done{ID: id, Err: err})
	}()
}

func (svc *service) removeAddresses(addresses []vip.Address) {
	var err error
	if len(addresses) > 0 {
		err = svc.g.netlink.Do(context.Background(), netlinkLimit, func() error { return vip.Remove(addresses) })
	}
	if err != nil {
		svc.log.Error("cannot remove the address", "err", err)
	}
	svc.step(rules.AddressesRemoved{Err: err})
}

func (svc *service) tell(r reply) {
	r.Instance = svc.instance
	svc.g.link.send(r, nil)
}

func (svc *service) update(spec ServiceSpec) {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	if !svc.spec.Notify.IsSet() {
		svc.notifier.latest = spec.State
	}
	svc.spec = spec
	svc.apply(svc.now(), rules.Updated{Settings: spec.settings()})
}

// relock takes a host lock in place of one whose file is gone.
func (svc *service) relock(lock *os.File) {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	go svc.lock.Close() // closing waits for the disk
	svc.lock = lock
}

// leave is the end of the supervisor's say.
func (svc *service) leave(died bool) {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	svc.gone, svc.died = true, died
	svc.apply(svc.now(), rules.SupervisorGone{Died: died})
}

// close lets go of the host lock, after the last write to run_dir: a later one could undo a successor's.
func (svc *service) close(awaitWatchdog func(context.Context) error) {
	defer close(svc.finished)
	<-svc.firstSweep
	_ = awaitWatchdog(context.Background()) // a freeze may be stopping it
	svc.closeGate()
	svc.mu.Lock()
	svc.alarm.Close()
	svc.mu.Unlock()
	defer svc.leaveWatchdog()
	_ = bounded.Call(rules.MarkLimit, func() error {
		return svc.disk.Do(context.Background(), core.Never, func() error {
			_ = svc.syncMarks() // at worst the next instance demotes once more
			svc.mu.Lock()
			lock := svc.lock
			svc.lock = nil
			svc.mu.Unlock()
			return lock.Close()
		})
	})
}
