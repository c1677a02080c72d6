package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"baton/internal/sys/bounded"
	"baton/internal/sys/hostlock"
)

// trialEvery is how often a run_dir that looks well is written to all the same, which finds a spent quota.
const trialEvery = time.Minute

// dirCheck is what the hostChecker knows of one run_dir.
type dirCheck struct {
	runDirState
	path string
	disk bounded.Lane
}

type runDirState struct {
	info    fs.FileInfo
	changes int
	tried   time.Time
	// unusable stops any takeover. cramped stops only one with a watchdog, whose mark is not empty.
	unusable, cramped error
}

func (d *dirCheck) trouble(hasWatchdog bool) error {
	if d.unusable == nil && hasWatchdog {
		return d.cramped
	}
	return d.unusable
}

func (d *dirCheck) do(ctx context.Context, f func() error) error {
	err := d.disk.Do(ctx, diskLimit, f)
	if errors.Is(err, bounded.ErrNoAnswer) {
		return fmt.Errorf("run_dir %s does not answer; look for a hung mount or disk", d.path)
	}
	return err
}

func (d *dirCheck) look(ctx context.Context) {
	state := d.runDirState // a copy, since a stuck call may finish at any time
	if err := d.do(ctx, func() error { return state.refresh(d.path) }); err != nil {
		d.runDirState = runDirState{unusable: err, changes: d.changes}
	} else {
		d.runDirState = state
	}
}

// refresh makes run_dir if it is missing. While all is well it writes nothing, but for a trial now and then.
func (s *runDirState) refresh(path string) error {
	info, err := os.Stat(path)
	changed := err != nil || !os.SameFile(info, s.info) || !info.ModTime().Equal(s.info.ModTime()) || info.Mode() != s.info.Mode()
	if changed {
		s.changes++
	}
	well := s.unusable == nil && s.cramped == nil
	if well && !changed && time.Since(s.tried) < trialEvery && hostlock.LooksRoomy(path) {
		return nil
	}
	if err := hostlock.EnsureDir(path); err != nil {
		return err
	}
	s.unusable, s.cramped, s.tried = nil, tryRoom(path, "mark"), time.Now()
	if s.cramped != nil {
		s.unusable = tryRoom(path, "")
	}
	s.info, err = os.Stat(path) // after the trial, which changes it
	return err
}

// tryRoom leaves the trial's random name out of its error, since each new text is a write to etcd.
func tryRoom(path, text string) error {
	err := hostlock.TryRoom(path, text)
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("cannot write to run_dir %s: %w; make it writable, with room", path, failure.Err)
	}
	return err
}
