package guard

import (
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"baton/internal/guard/watchdog"
)

// Tests replace these, because they must leave the host's watchdog alone.
var (
	openWatchdog = watchdog.Open
	noteOf       = func(id watchdog.ID) note { return note("/run/baton/watchdog-" + url.PathEscape(string(id))) }
)

// watchdogDevice is the host's side of a watchdog.
type watchdogDevice struct {
	*unadopted
	path atomic.Pointer[string]
	note note
	log  *slog.Logger
}

func (d *watchdogDevice) Open() (watchdog.Device, error) {
	device, err := openWatchdog(*d.path.Load(), d.id)
	if err != nil {
		return nil, err
	}
	d.note.write(d.runDirs()[0])
	return notedDevice{device, d.note}, nil
}

func (d *watchdogDevice) Vacant() error {
	if err := d.note.check(d.id, d.runDirs()); err != nil {
		return err
	}
	return d.check()
}

func (d *watchdogDevice) Running() bool { return d.id.Running() }

func (d *watchdogDevice) Report(err error) {
	d.log.Error("trouble with the watchdog", "device", *d.path.Load(), "err", err)
}

type notedDevice struct {
	watchdog.Device
	note note
}

func (d notedDevice) Stop() error {
	_ = os.Remove(string(d.note)) // first, while no other baton can have the device; a stale note names no marks
	return d.Device.Stop()
}

// note is a link to the run_dir that a watchdog was started for, in a place that every baton on the host
// knows. It tells the others where to look for unadopted services, also where sysfs does not tell that the device runs.
type note string

// write does its best: a baton that cannot write there still has sysfs.
func (n note) write(runDir string) {
	_ = os.Mkdir(filepath.Dir(string(n)), 0o700)
	_ = os.Remove(string(n))
	_ = os.Symlink(runDir, string(n))
}

// check fails while the watchdog runs for a service in none of the run_dirs.
func (n note) check(id watchdog.ID, runDirs []string) error {
	other, _ := os.Readlink(string(n))
	if other == "" || slices.ContainsFunc(runDirs, func(dir string) bool { return sameDir(dir, other) }) {
		return nil
	}
	if marked, err := markedIn(other, id); err != nil || len(marked) > 0 {
		return fmt.Errorf("the watchdog runs for a service whose run_dir is %s; give this service that run_dir and the same baton, or a device of its own", other)
	}
	return nil
}

func sameDir(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return a == b || errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
