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

// The pulse is the guard's word to the supervisor that a promotion is at work, and so may be restarting
// the server. It holds the time at which it was written, since a guard that is killed leaves it behind.
func (s *server) pulsePath() string { return filepath.Join(s.host.StateDir, "postgresql.promoting") }

// beat may fail: a restart of the server then counts against the node.
func (s *server) beat(now time.Duration) { s.noteState(s.pulsePath(), fmt.Appendln(nil, int64(now))) }

func (s *server) endPulse() { _ = os.Remove(s.pulsePath()) } // it grows old anyway

// isPromoting reports whether a takeover's promotion is at work.
func (s *server) isPromoting(view resource.View) bool {
	if view.Standby || view.Active {
		return false
	}
	var at time.Duration
	text, _ := config.ReadFile(s.pulsePath(), 1<<10) // then there is none
	_, err := fmt.Sscan(string(text), (*int64)(&at))
	age := clock.Now() - at // negative if it is from an earlier boot
	return err == nil && age >= 0 && age <= resource.StallLimit
}
