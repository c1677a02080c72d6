package guard

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"baton/internal/watchdog"
)

// strays are the services for which an earlier guard left a watchdog running, and that this
// one has not adopted: their turn is yet to come, or their file is bad or gone. Their
// successors count on the reset, so no other service may feed or stop the device.
type strays struct {
	dog watchdog.ID

	mu   sync.Mutex
	dirs map[string]bool // each run_dir is searched once
	left map[Files]struct{}
}

func newStrays(dog watchdog.ID) *strays {
	return &strays{dog: dog, dirs: map[string]bool{}, left: map[Files]struct{}{}}
}

// adopt takes a service off the list. If it is the first of its run_dir, the others there are put on.
func (s *strays) adopt(f Files) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if dir := filepath.Dir(string(f)); !s.dirs[dir] {
		entries, err := os.ReadDir(dir)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("cannot read run_dir: %w", err)
		}
		for _, entry := range entries {
			if stem, marked := strings.CutSuffix(filepath.Join(dir, entry.Name()), activeSuffix); marked && Files(stem).watchedBy(s.dog) {
				s.left[Files(stem)] = struct{}{}
			}
		}
		s.dirs[dir] = true
	}
	delete(s.left, f)
	return nil
}

// check fails while there is a stray. With none, it touches no disk.
func (s *strays) check() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for f := range s.left {
		if f.watchedBy(s.dog) {
			return fmt.Errorf("the watchdog runs for a service that this baton has not started, and resets this host unless that one is demoted; "+
				"start it, or if it is stopped for certain, remove %s", f.ActiveMark())
		}
		delete(s.left, f)
	}
	return nil
}
