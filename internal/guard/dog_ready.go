package guard

import (
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"baton/internal/watchdog"
)

const (
	// lookupPatience bounds a look at the watchdog's files.
	lookupPatience = time.Second
	// readyFor lets the services of a folder share one look.
	readyFor = 2 * time.Second
)

var readiness lookups[error]

// WatchdogReady says why a promotion could not start the watchdog at path, for the service that
// has these files. It opens no device, and returns within a second. An empty path passes.
func WatchdogReady(path string, files Files) error {
	if path == "" {
		return nil
	}
	runDir := filepath.Dir(string(files))
	err, answered := readiness.get(path+"\x00"+runDir, readyFor, func() error { return watchdogReady(path, runDir) })
	if !answered {
		return fmt.Errorf("the watchdog %s or run_dir does not answer; look for a hung file system", path)
	}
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

// lookups runs calls that may hang on a disk, one at a time for each key.
type lookups[T any] struct {
	mu     sync.Mutex
	latest map[string]*lookup[T]
}

type lookup[T any] struct {
	began  time.Time
	done   chan struct{}
	result T
}

// get shares a call that is still running, or is no older than maxAge. It waits until lookupPatience
// after that call began, so a hang costs its callers one wait in all, and not one each.
func (l *lookups[T]) get(key string, maxAge time.Duration, call func() T) (result T, answered bool) {
	l.mu.Lock()
	current := l.latest[key]
	if current == nil || current.ended() && time.Since(current.began) >= maxAge {
		current = &lookup[T]{began: time.Now(), done: make(chan struct{})}
		if l.latest == nil {
			l.latest = map[string]*lookup[T]{}
		}
		l.latest[key] = current
		go func() {
			current.result = call()
			close(current.done)
		}()
	}
	l.mu.Unlock()
	select {
	case <-current.done:
	case <-time.After(lookupPatience - time.Since(current.began)):
	}
	if !current.ended() {
		return result, false
	}
	return current.result, true
}

func (l *lookup[T]) ended() bool {
	select {
	case <-l.done:
		return true
	default:
		return false
	}
}
