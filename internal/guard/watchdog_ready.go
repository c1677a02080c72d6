package guard

import (
	"context"
	"fmt"
	"sync"
	"time"

	"baton/internal/guard/watchdog"
	"baton/internal/sys/bounded"
)

const (
	// lookupPatience bounds a look at the watchdog's files.
	lookupPatience = time.Second
	// readyFor lets the services of a folder share one look.
	readyFor = time.Second
)

var (
	lanes sync.Map // a *bounded.Lane for each path

	readinessMu sync.Mutex
	readiness   = map[deviceUse]verdict{}
)

type deviceUse struct{ path, runDir string }

type verdict struct {
	err error
	at  time.Time
}

// WatchdogReady says why a promotion could not start the watchdog at path, for the service that
// has these files. It opens no device, and returns within a second. An empty path passes.
func WatchdogReady(path string, files Files) error {
	if path == "" {
		return nil
	}
	use := deviceUse{path, files.dir()}
	readinessMu.Lock()
	defer readinessMu.Unlock()
	if last := readiness[use]; time.Since(last.at) < readyFor {
		return last.err
	}
	err, answered := lookUp(use.runDir, func() error { return watchdogReady(path, use.runDir) })
	if !answered {
		err = fmt.Errorf("the watchdog %s or run_dir does not answer; look for a hung file system", path)
	}
	readiness[use] = verdict{err, time.Now()}
	return err
}

func watchdogReady(path, runDir string) error {
	if err := watchdog.Check(path); err != nil {
		return err
	}
	id := watchdog.Identify(path)
	if err := noteOf(id).check(id, []string{runDir}); err != nil || !id.Running() {
		return err
	}
	// A mark is written before the device starts and removed after it stops, so the device is asked on both sides.
	if marked, err := markedIn(runDir, id); err != nil || len(marked) > 0 || !id.Running() {
		return err
	}
	return fmt.Errorf("the watchdog %s is %w", path, watchdog.ErrBusy)
}

// lookUp bounds a look at the files under path. A hang there costs its callers one wait in all, and not one each.
func lookUp[T any](path string, look func() T) (found T, answered bool) {
	lane, _ := lanes.LoadOrStore(path, new(bounded.Lane))
	var result T
	if lane.(*bounded.Lane).Do(context.Background(), lookupPatience, func() error { result = look(); return nil }) != nil {
		return found, false
	}
	return result, true
}
