package postgresql

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/sys/clock"
)

// A pulse is the guard's word to the supervisor that a promotion is at work. Its own limits hold
// only while it runs, so the pulse is what bounds one that is blocked, as on a hung disk.
type pulse uint8

const (
	noPromotion pulse = iota
	beating
	stopped
)

// pulseLimit outlasts the longest step of a promotion that gets anywhere.
const pulseLimit = 30 * time.Second

func (s *server) pulsePath() string { return filepath.Join(s.host.StateDir, "postgresql.promoting") }

// noteState replaces a file in run_dir, so that no reader finds half of it. Each caller can do without it.
func (s *server) noteState(path string, text []byte) {
	if os.MkdirAll(s.host.StateDir, 0o700) == nil && os.WriteFile(path+".new", text, 0o600) == nil {
		_ = os.Rename(path+".new", path)
	}
}

// beat may fail: a restart of the server then counts against the node.
func (s *server) beat(now time.Duration) { s.noteState(s.pulsePath(), fmt.Appendln(nil, int64(now))) }

// endPulse may fail: the watcher tries again when the node is a standby.
func (s *server) endPulse() { _ = os.Remove(s.pulsePath()) }

func (s *server) readPulse() pulse {
	var at time.Duration
	text, _ := config.ReadFile(s.pulsePath(), 1<<10) // then there is none
	if _, err := fmt.Sscan(string(text), (*int64)(&at)); err != nil {
		return noPromotion
	}
	switch age := clock.Now() - at; {
	case age < 0: // from an earlier boot
		return noPromotion
	case age > pulseLimit:
		return stopped
	}
	return beating
}

// feelPulse is for a node between the roles. A standby removes what a killed guard has left.
func (w *watcher) feelPulse(view resource.View) pulse {
	if view.Standby && !w.wasStandby {
		w.endPulse()
	}
	if w.wasStandby = view.Standby; view.Standby || view.Active {
		return noPromotion
	}
	return w.readPulse()
}
