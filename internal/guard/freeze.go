package guard

import (
	"cmp"
	"context"

	"baton/internal/core"
)

// change is a freeze or a thaw. Each waits for run_dir, so it runs apart from the
// guard's loop, and the supervisor gets its confirmation only at the end.
type change struct {
	latest  uint64 // a change that has been overtaken does nothing more
	running bool
	owed    uint64 // the confirmation that was asked for, or 0
}

// freezing reports whether the service is to outlive baton. After the deadline has passed, it is too late for that.
func (w *ward) freezing() bool {
	return w.deadline.Frozen && w.deadline.Term != w.tripped && !w.closed
}

// followFreeze freezes or thaws the ward to match a new deadline.
func (w *ward) followFreeze(wasFrozen bool) {
	var step func(id uint64)
	switch {
	case w.freezing():
		step = w.freeze
	case wasFrozen:
		w.frozen, w.ownsMark, step = 0, true, w.thaw
	default:
		return
	}
	w.change.latest++
	w.change.running = true
	id := w.change.latest
	w.changes.Go(func() { step(id) })
}

func (w *ward) overtaken(id uint64) bool { return id != w.change.latest || w.closed }

func (w *ward) freeze(id uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var err error
	if w.frozen != 0 {
		w.mendMarks() // what is frozen stays so, whatever has become of run_dir
	} else {
		w.mu.Unlock()
		err = w.writeMarks(context.Background(), markLimit)
		w.mu.Lock()
	}
	switch {
	case w.overtaken(id):
	case err != nil:
		w.change.running = false
		w.confirm(err.Error())
	default:
		w.frozen, w.armed = w.deadline.Term, false
		w.endChange(id, "it cannot freeze, because it cannot stop the watchdog: ", w.releaseClaim())
	}
}

// thaw must have the watchdog running before the next term records it as a proof.
func (w *ward) thaw(id uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	// A guard that finds the frozen mark stops the watchdog, so then the mark must go first.
	mustArm, limit := w.claims.settings.Device != "" && w.dirty && !w.armed, briefly
	if mustArm {
		limit = markLimit
	}
	w.mu.Unlock()
	err := w.writeMarks(context.Background(), limit)
	w.mu.Lock()
	const failure = "it cannot thaw: "
	switch {
	case w.overtaken(id):
	case w.demoting || !w.mayServe():
		w.change = change{latest: id} // the term is ending, so there is nothing to confirm
	case !mustArm:
		w.endChange(id, "", nil)
	case err != nil:
		w.endChange(id, failure, err)
	default:
		w.armed = true
		w.endChange(id, failure, w.armClaim())
	}
}

// endChange confirms a change, or ends the term if it has failed.
func (w *ward) endChange(id uint64, failure string, err error) {
	if w.overtaken(id) {
		return
	}
	w.change.running = false
	if err != nil {
		w.change.owed = 0
		w.tell(reply{Tripped: &core.GuardTripped{Term: w.deadline.Term, Why: failure + err.Error()}})
	}
	w.confirm("")
}

func (w *ward) confirm(cannotFreeze string) {
	if c := &w.change; c.owed != 0 && !c.running {
		if w.deadline.Frozen && w.frozen == 0 {
			cannotFreeze = cmp.Or(cannotFreeze, "its deadline has passed")
		}
		w.tell(reply{Confirmed: &core.DeadlineSet{ID: c.owed, CannotFreeze: cannotFreeze}})
		c.owed = 0
	}
}
