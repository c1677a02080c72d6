package guard

import (
	"errors"
	"fmt"
)

// followFreeze freezes or thaws the ward to match its deadline.
func (w *ward) followFreeze() error {
	d := w.deadline
	switch {
	case d.Frozen && d.Term == w.tripped:
		return nil // too late: the service is being demoted
	case d.Frozen:
		return w.freeze(d.Term)
	case w.frozen != 0:
		return w.thaw()
	}
	return nil
}

func (w *ward) freeze(term uint64) error {
	if term != w.frozen {
		if err := w.files.markFrozen(term, w.charge.holding()); err != nil {
			return fmt.Errorf("it cannot freeze, because it cannot write to run_dir: %w", err)
		}
		w.frozen = term
	}
	w.armed = false
	if err := w.releaseClaim(); err != nil {
		return fmt.Errorf("it cannot freeze, because it cannot stop the watchdog: %w", err)
	}
	return nil
}

// thaw must succeed before the next term records the watchdog as a proof.
func (w *ward) thaw() error {
	w.frozen = 0
	var marking error
	if w.dirty {
		w.soil()
		marking = w.files.correctMark(w.dogID()) // the instance that wrote it may have had another watchdog, or none
	}
	if err := errors.Join(marking, w.files.unmarkFrozen()); err != nil {
		return fmt.Errorf("it cannot thaw, because it cannot write to run_dir: %w", err)
	}
	if w.armed = w.dirty && w.mayServe(); w.armed {
		return w.armClaim()
	}
	return nil
}
