package guard

import (
	"os"

	"golang.org/x/sys/unix"
)

// lifeline is a pipe that nobody writes to. Supervisor and guard both hold it open, so
// its reader learns at once when the last of them is gone, however they ended.
type lifeline struct{ held, watched *os.File }

func newLifeline() (l lifeline, err error) {
	l.watched, l.held, err = os.Pipe()
	return l, err
}

func inheritLifeline() lifeline {
	unix.CloseOnExec(heldFD)
	unix.CloseOnExec(watchedFD)
	// The held end stays a bare descriptor, which no garbage collection can close.
	return lifeline{watched: os.NewFile(watchedFD, "lifeline")}
}

// letGo is a guard's end, as far as the readers go. One inside the supervisor has no end of its own.
func (l lifeline) letGo() {
	if l.held == nil && l.watched != nil {
		_ = unix.Close(heldFD)
	}
}

func (l lifeline) close() { _, _ = l.held.Close(), l.watched.Close() }
