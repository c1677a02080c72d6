package guard

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"baton/internal/bounded"
	"baton/internal/hostlock"
)

const (
	// startLimit is how long a hook waits for run_dir before it fails, unless it is killed first.
	startLimit = 5 * time.Second
	// markLimit is the same for a freeze or a thaw.
	markLimit = 2 * time.Second
	// briefly is for a step that goes on without its mark.
	briefly = 250 * time.Millisecond
)

// marks is what run_dir should say of a service. It is only for the next
// instance: the guard goes by its own memory and the supervisor's.
type marks struct {
	active  bool
	ours    bool // the active mark must name this guard's watchdog, whatever an earlier instance wrote
	demoted bool // only this removes an active mark
	frozen  uint64
	version int // of the settings that the frozen mark repeats
}

func (w *ward) wantedMarks() marks {
	m := marks{active: w.dirty || w.promoting, ours: w.ownsMark, demoted: w.cleansed, frozen: w.frozen, version: w.updates}
	if w.freezing() {
		m.frozen = w.deadline.Term
	}
	return m
}

// writeMarks makes run_dir agree with the ward. Call it unlocked.
func (w *ward) writeMarks(ctx context.Context, limit time.Duration) error {
	return w.onDisk(ctx, limit, w.syncMarks)
}

// mendMarks is writeMarks for a caller that does not wait. The supervisor's host check finds what fails.
func (w *ward) mendMarks() { go w.writeMarks(context.Background(), markLimit) } //nolint:errcheck // see above

func (w *ward) onDisk(ctx context.Context, limit time.Duration, f func() error) error {
	err := w.disk.Do(ctx, limit, f)
	if errors.Is(err, bounded.ErrNoAnswer) {
		err = fmt.Errorf("%s: %w", w.files.dir(), err)
	}
	if err != nil {
		return fmt.Errorf("cannot write to run_dir: %w", err)
	}
	return nil
}

// syncMarks looks again after each write, so one that was stuck cannot leave old news behind.
func (w *ward) syncMarks() (err error) {
	var written *marks
	for {
		w.mu.Lock()
		want, holding, unlocked := w.wantedMarks(), w.charge.holding(), w.lock == nil
		w.mu.Unlock()
		if unlocked || written != nil && *written == want {
			return err
		}
		written, err = &want, w.putMarks(want, holding)
	}
}

func (w *ward) putMarks(m marks, holding Holding) error {
	f := w.files
	if m.active {
		if err := hostlock.EnsureDir(f.dir()); err != nil {
			return err
		}
	}
	var err error
	switch {
	case m.active && (m.ours || missing(f.ActiveMark())):
		err = f.correctMark(w.dogID())
	case !m.active && m.demoted:
		err = remove(f.ActiveMark())
	}
	if m.frozen == 0 {
		return errors.Join(err, remove(f.FrozenPath()))
	}
	return errors.Join(err, f.markFrozen(m.frozen, holding))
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
	files := state.Charge.Files
	lost := state.Dirty && missing(files.ActiveMark()) || state.Secured && missing(files.FrozenPath())
	if stale := !state.Deadline.Frozen && !missing(files.FrozenPath()); lost || stale {
		h.link.mu.Lock()
		defer h.link.mu.Unlock()
		h.send(request{Mend: true}, false)
	}
}
