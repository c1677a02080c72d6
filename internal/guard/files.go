package guard

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"baton/internal/hooks"
)

// Files is the common stem of a node's files in run_dir.
type Files string

// Ledger records the running hook.
func (f Files) Ledger() *hooks.Ledger { return hooks.NewLedger(string(f) + ".hooks") }

// ActiveMark exists from before become_active until a demotion has succeeded.
func (f Files) ActiveMark() string { return string(f) + ".active" }

func (f Files) frozenMark() string { return string(f) + ".frozen" }

// FrozenTerm returns the term that is frozen on this host, or 0. A mark from
// before the last boot counts for nothing: neither service nor address survived.
func (f Files) FrozenTerm() uint64 {
	text, _ := os.ReadFile(f.frozenMark())
	var boot string
	var term uint64
	if _, err := fmt.Sscan(string(text), &term, &boot); err != nil || boot != bootID() {
		return 0
	}
	return term
}

// markFrozen records a frozen term, or with 0 that there is none.
func (f Files) markFrozen(term uint64) error {
	if term == 0 {
		if err := os.Remove(f.frozenMark()); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	// Renamed into place, because a successor that found half a mark would demote.
	draft := f.frozenMark() + ".new"
	if err := os.WriteFile(draft, fmt.Appendln(nil, term, bootID()), 0o600); err != nil {
		return err
	}
	return os.Rename(draft, f.frozenMark())
}

func bootID() string {
	var id string
	text, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if _, err := fmt.Sscan(string(text), &id); err != nil {
		return "unknown"
	}
	return id
}
