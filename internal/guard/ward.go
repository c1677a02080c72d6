package guard

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"

	"baton/internal/bounded"
	"baton/internal/clock"
	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/vip"
)

// ward is one service in the guard's care.
type ward struct {
	g        *guard
	instance record.Instance
	files    Files
	log      *slog.Logger
	alarm    *clock.Alarm
	slot     slotID
	changes  sync.WaitGroup
	disk     bounded.Lane // every use of run_dir but the ledger

	mu         sync.Mutex
	lock       *os.File // nil once the ward has let go of it
	charge     Charge
	updates    int // of the charge
	change     change
	deadline   core.SetDeadline
	lastTerm   uint64 // the latest term that had a deadline
	tripped    uint64 // the term whose deadline has passed, for good
	frozen     uint64 // the term whose service the guard leaves alone; or 0
	closed     bool   // the supervisor is done with it, or gone
	addressErr error  // from the removal after the supervisor died

	dirty     bool        // the service may be active
	promoting bool        // become_active waits for its mark
	ownsMark  bool        // see marks.ours
	swept     bool        // no hook is left in the ledger
	cleansed  bool        // a demotion has succeeded, and no promotion has begun since
	demoting  bool        // a demotion has been started since the last promotion
	expected  *time.Timer // set once the supervisor is running a callback for that
	failed    bool        // the last demotion failed
	verdict   sync.Cond   // signals the end of a demotion
	claims    claims
	armed     bool // the claim follows the deadline

	job    Job // the latest
	cancel context.CancelFunc
	idle   chan struct{} // closed when every job so far has ended
}

func newWard(g *guard, a *adoption) (*ward, error) {
	c := a.Charge
	alarm, err := clock.NewAlarm()
	if err != nil {
		return nil, err
	}
	w := &ward{
		g: g, instance: c.Instance, charge: c, lock: g.link.takeFile(), files: c.Files, alarm: alarm, slot: a.Slot,
		log: g.log.With("service", c.Context.Service, "node", c.Context.Node), cancel: func() {},
	}
	w.verdict.L = &w.mu
	if w.lock == nil {
		return nil, errors.New("the host lock did not arrive; the limit on open files may be too low")
	}
	if a.Dirty {
		w.soil()
	}
	w.adoptDog(a.Secured)
	if a.Demoting {
		w.expectDemotion()
	}
	if a.Secured {
		w.frozen = a.Deadline.Term
	}
	w.armed = a.Promoted && w.dirty && !a.Secured && !a.Thawing
	w.deadline.Frozen = a.Thawing // so that the deadline below is a thaw
	w.swept, w.ownsMark = a.Swept, w.armed
	w.sweepFirst(a.Running)
	w.setDeadline(a.Deadline)
	go w.watch()
	return w, nil
}

func (w *ward) tell(r reply) {
	r.Instance = w.instance
	w.g.link.send(r, nil)
}

func (w *ward) update(c Charge) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.charge = c
	if w.updates++; w.deadline.Frozen {
		w.mendMarks()
	}
}

// relock takes a host lock in place of one whose file is gone.
func (w *ward) relock(lock *os.File) {
	w.mu.Lock()
	defer w.mu.Unlock()
	go w.lock.Close() // closing waits for the disk
	w.lock = lock
}

// expectDemotion leaves the demotion to the supervisor's callback, for as long as that may take.
func (w *ward) expectDemotion() {
	w.mu.Lock()
	defer w.mu.Unlock()
	var timer *time.Timer
	timer = time.AfterFunc(w.charge.CallbackTimeout+callbackSlack, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if !w.closed && w.expected == timer && w.dirty && !w.demoting {
			w.demoteUnasked("the supervisor stopped responding during the demotion")
		}
	})
	w.expected = timer
}

// soil notes that the service may be active.
func (w *ward) soil() {
	w.dirty, w.cleansed, w.demoting, w.expected, w.failed = true, false, false, nil, false
	w.stakeClaim()
}

func (w *ward) setDeadline(d core.SetDeadline) {
	w.mu.Lock()
	defer w.mu.Unlock()
	lost, wasFrozen := w.deadline.Term != 0 && d.Term == 0, w.deadline.Frozen
	w.deadline, w.change.owed = d, cmp.Or(d.Confirm, w.change.owed)
	w.followFreeze(wasFrozen)
	if d.Term == 0 || w.freezing() {
		w.lastTerm = max(w.lastTerm, d.Term)
		w.alarm.Clear()
	} else {
		// Also in a term that has tripped: the supervisor may not know yet, and put the address back.
		w.lastTerm = d.Term
		w.alarm.Set(d.Until)
	}
	w.moveClaim()
	if lost {
		w.demoteSoon(w.lastTerm, "its term is over")
	}
	w.confirm("")
}

// mayServe reports whether the node is within a deadline that has never passed.
func (w *ward) mayServe() bool {
	return !w.closed && w.deadline.Term != 0 && w.deadline.Term != w.tripped && w.inTime()
}

// inTime reports whether the deadline is yet to come, with any extension that the board shows.
func (w *ward) inTime() bool {
	now := clock.Now() // before the board is read: see Handle.extend
	if now >= w.deadline.Until && w.slot != 0 {
		if until := core.Time(w.g.board.slot(w.slot).Load()); until > now {
			w.deadline.Until = until
			w.alarm.Set(until)
		}
	}
	return now < w.deadline.Until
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
		w.trip()
	}
}

func (w *ward) trip() {
	w.mu.Lock()
	defer w.mu.Unlock()
	term := w.deadline.Term
	if w.closed || term == 0 || w.inTime() {
		return
	}
	first := term != w.tripped
	if first {
		w.tripped = term
		w.moveClaim()
		w.killUnlessDemoting()
		w.tell(reply{Tripped: &core.GuardTripped{Term: term, Why: "the guard saw its deadline pass"}})
	}
	if w.removeAddress() != nil && !w.closed && w.deadline.Term == term {
		w.alarm.Set(clock.Now() + core.GuardHeadStart)
	}
	if first {
		w.demoteSoon(term, "its deadline passed")
	}
}

// netlinkLimit is how long a demotion waits for the addresses to come off. It is under
// vip.Remove's own, so that a stuck kernel costs all services one wait, and not one each.
const netlinkLimit = 750 * time.Millisecond

// removeAddress unlocks the ward while it waits for the kernel.
func (w *ward) removeAddress() error {
	addresses := w.charge.Addresses
	if len(addresses) == 0 {
		return nil
	}
	w.mu.Unlock()
	defer w.mu.Lock()
	err := w.g.netlink.Do(context.Background(), netlinkLimit, func() error { return vip.Remove(addresses) })
	if err != nil {
		w.log.Error("cannot remove the address", "err", err)
	}
	return err
}

// demoteSoon demotes the service unless the supervisor asks for that first.
func (w *ward) demoteSoon(term uint64, why string) {
	time.AfterFunc(core.GuardHeadStart, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if !w.closed && w.lastTerm == term && w.dirty && !w.demoting && w.expected == nil {
			w.demoteUnasked(why + ", and the supervisor does not respond")
		}
	})
}

func (w *ward) demoteUnasked(why string) {
	if w.charge.ByCallback && !w.charge.Demote.IsSet() {
		w.log.Warn("the guard cannot demote the service, because only a callback can", "why", why)
		return
	}
	w.log.Warn("the guard is demoting the service", "term", w.lastTerm, "why", why)
	job := Job{Hook: core.BecomeStandby, Command: w.charge.Demote, Context: w.charge.Context}
	job.stopgap = w.charge.CallbackTimeout > 0 && !w.closed
	job.Context.Hook, job.Context.Role, job.Context.Term, job.Context.Reason = string(job.Hook), string(core.RoleStandby), w.lastTerm, why
	w.killUnlessDemoting()
	w.enqueue(job)
}

// dismiss lets go of a service whose core has exited. A watchdog claim that is left stays, and resets the host.
func (w *ward) dismiss() {
	w.mu.Lock()
	w.closed, w.armed = true, false
	w.moveClaim()
	if w.dirty && !w.demoting && w.frozen == 0 { // a panic runs the supervisor's deferred calls, and so ends up here
		_ = w.removeAddress() // logged, and the kernel lifetime remains
		w.demoteUnasked("the supervisor left without demoting it")
	}
	idle := w.idle
	w.mu.Unlock()
	<-idle
	w.close()
	w.tell(reply{Dismissed: true})
}

// close lets go of the host lock, after the last write to run_dir: a later one could undo a successor's.
func (w *ward) close() {
	w.changes.Wait() // a freeze may be stopping the watchdog
	w.alarm.Close()
	defer w.leaveDog()
	_ = bounded.Call(markLimit, func() error {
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
