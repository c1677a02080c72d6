package guard

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"baton/internal/guard/rules"
	"baton/internal/sys/bounded"
	"baton/internal/sys/hostlock"
)

func (svc *service) onDisk(ctx context.Context, limit time.Duration, f func() error) error {
	err := svc.disk.Do(ctx, limit, f)
	if errors.Is(err, bounded.ErrNoAnswer) {
		err = fmt.Errorf("%s: %w", svc.files.dir(), err)
	}
	if err != nil {
		return fmt.Errorf("cannot write to run_dir: %w", err)
	}
	return nil
}

// syncMarks looks again after each write, so one that was stuck cannot leave old news behind.
func (svc *service) syncMarks() (err error) {
	stepsErr := svc.syncSteps()
	var written *rules.Marks
	for {
		svc.mu.Lock()
		want, holding, unlocked := svc.rules.Marks(), svc.spec.holding(), svc.lock == nil
		svc.mu.Unlock()
		if unlocked || written != nil && *written == want {
			return errors.Join(stepsErr, err)
		}
		written, err = &want, svc.putMarks(want, holding)
	}
}

func (svc *service) putMarks(m rules.Marks, holding Holding) error {
	f := svc.files
	if m.Active {
		if err := hostlock.EnsureDir(f.dir()); err != nil {
			return err
		}
	}
	var err error
	switch {
	case m.Active && (m.Ours || missing(f.ActiveMark())):
		err = f.correctMark(svc.watchdogID())
	case !m.Active && m.Demoted:
		err = remove(f.ActiveMark())
	}
	if m.Frozen == 0 {
		return errors.Join(err, remove(f.FrozenPath()))
	}
	return errors.Join(err, f.markFrozen(m.Frozen, holding))
}

func (f Files) dir() string { return filepath.Dir(string(f)) }

func missing(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// remove looks first, because a read-only file system refuses to remove even what is not there.
func remove(path string) error {
	if missing(path) {
		return nil
	}
	return os.Remove(path)
}

// MendMarks has the guard write the marks again if run_dir lacks one, or has a frozen one too many. It may block on the disk.
func (h *Handle) MendMarks() {
	h.link.mu.Lock()
	state := h.state
	h.link.mu.Unlock()
	files := state.Spec.Files
	lost := state.MayBeActive && missing(files.ActiveMark()) || state.Secured && missing(files.FrozenPath())
	lost = lost || state.Promoted && state.Steps.MayRun() && missing(files.StackPath())
	if stale := !state.Deadline.Frozen && !missing(files.FrozenPath()); lost || stale {
		h.link.mu.Lock()
		defer h.link.mu.Unlock()
		h.send(request{Mend: true}, false)
	}
}
