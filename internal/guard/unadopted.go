package guard

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"baton/internal/guard/watchdog"
)

// unadopted are the services for which another guard has left a watchdog running, and that this
// one has not adopted: their turn is yet to come, their file is bad or gone, or they are another
// baton's. Their successors count on the reset, so no other service may feed or stop the device.
type unadopted struct {
	id watchdog.ID

	mu      sync.Mutex // never held over a disk
	adopted map[Files]bool
	dirs    []string // the run_dirs of all that were ever adopted

	known []Files // only check touches it
}

func newUnadopted(id watchdog.ID) *unadopted { return &unadopted{id: id, adopted: map[Files]bool{}} }

func (u *unadopted) adopt(f Files) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.adopted[f] = true
	if dir := f.dir(); !slices.Contains(u.dirs, dir) {
		u.dirs = append(u.dirs, dir)
	}
}

func (u *unadopted) forget(f Files) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.adopted, f)
}

func (u *unadopted) runDirs() []string {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Clone(u.dirs)
}

// check fails while there is an unadopted service. It may hang with the disk, and must not be called twice at once.
func (u *unadopted) check() error {
	// An operator confirms that such a service is stopped by removing its mark.
	// One whose host lock went too has only lost its run_dir.
	found := slices.DeleteFunc(slices.Clone(u.known), func(f Files) bool {
		_, err := os.Stat(string(f))
		return err == nil
	})
	for _, dir := range u.runDirs() {
		marked, err := markedIn(dir, u.id)
		if err != nil {
			return err
		}
		found = append(found, marked...)
	}
	u.mu.Lock()
	adopted := maps.Clone(u.adopted)
	u.mu.Unlock()
	slices.Sort(found)
	u.known = slices.DeleteFunc(slices.Compact(found), func(f Files) bool { return adopted[f] })
	if len(u.known) == 0 {
		return nil
	}
	return fmt.Errorf("the watchdog runs for a service that this baton has not started, and resets this host unless that one is demoted; "+
		"start it, or if it is stopped for certain, remove %s", u.known[0].ActiveMark())
}

// markedIn lists the services in a run_dir for which the watchdog may be running.
func markedIn(dir string, id watchdog.ID) (marked []Files, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot tell whom the watchdog runs for: %w", err)
	}
	for _, entry := range entries {
		stem, isMark := strings.CutSuffix(entry.Name(), activeSuffix)
		if f := Files(filepath.Join(dir, stem)); isMark && f.watchedBy(id) {
			marked = append(marked, f)
		}
	}
	return marked, nil
}

// markedWatchdog is the watchdog that a service's mark names, if any was started since the last boot.
type markedWatchdog struct {
	read bool
	id   watchdog.ID
	path string // empty if sysfs does not tell
}

func readMarkedWatchdog(f Files) markedWatchdog {
	text, err := os.ReadFile(f.ActiveMark())
	if err != nil {
		return markedWatchdog{}
	}
	name, thisBoot := strings.CutPrefix(strings.TrimSuffix(string(text), "\n"), bootID()+" ")
	if !thisBoot {
		return markedWatchdog{read: true}
	}
	id := watchdog.ID(name)
	return markedWatchdog{true, id, id.Path()}
}
