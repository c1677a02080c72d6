package guard

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"

	"baton/internal/guard/ledger"
	"baton/internal/guard/watchdog"
)

// Files is the common stem of a node's files in run_dir.
type Files string

// Ledger records the running hook.
func (f Files) Ledger() *ledger.Ledger { return ledger.New(string(f) + ".hooks") }

const activeSuffix = ".active"

// ActiveMark exists from before become_active until a demotion has succeeded.
func (f Files) ActiveMark() string { return string(f) + activeSuffix }

// MayBeActive reports whether the mark exists, or cannot be ruled out.
func (f Files) MayBeActive() bool {
	_, err := os.Stat(f.ActiveMark())
	return !errors.Is(err, fs.ErrNotExist)
}

// markActive writes the mark. It is empty, or names the watchdog that runs for the service.
func (f Files) markActive(id watchdog.ID) error {
	if id == "" {
		return os.WriteFile(f.ActiveMark(), nil, 0o600)
	}
	return replaceFile(f.ActiveMark(), markText(id))
}

// correctMark writes the mark, unless it is there and names this watchdog.
func (f Files) correctMark(id watchdog.ID) error {
	if text, err := os.ReadFile(f.ActiveMark()); err == nil && string(text) == markText(id) {
		return nil
	}
	return f.markActive(id)
}

// watchedBy reports whether this watchdog may have been started for the service since the last boot, and not stopped by a freeze.
func (f Files) watchedBy(id watchdog.ID) bool {
	text, err := os.ReadFile(f.ActiveMark())
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	return string(text) == markText(id) && f.FrozenTerm() == 0
}

func markText(id watchdog.ID) string {
	if id == "" {
		return ""
	}
	return fmt.Sprintln(bootID(), id)
}

// replaceFile renames a mark into place, because half of one would mislead the next instance.
func replaceFile(path, text string) error {
	draft := path + ".new"
	if err := os.WriteFile(draft, []byte(text), 0o600); err != nil {
		_ = os.Remove(draft) // a full run_dir needs the room
		return err
	}
	return os.Rename(draft, path)
}

const unknownBoot = "unknown"

// bootID is read once, so that a later lack of descriptors cannot change it.
var bootID = sync.OnceValue(func() string {
	var id string
	text, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if _, err := fmt.Sscan(string(text), &id); err != nil {
		return unknownBoot
	}
	return id
})
