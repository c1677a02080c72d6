package hooks

import (
	"errors"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// childInfo is the start of siginfo_t as waitid fills it in.
type childInfo struct {
	_      [3]int32
	_      [0]uintptr // the union is aligned like a pointer
	_, _   int32      // pid, uid
	status int32      // the exit code or the signal
}

// awaitSuccess waits for a process to end, and reports whether it exited 0. It does not reap it:
// the zombie reserves the group's number until we have decided whether to kill the group.
func awaitSuccess(pid int) bool {
	var info unix.Siginfo
	for {
		err := unix.Waitid(unix.P_PID, pid, &info, unix.WEXITED|unix.WNOWAIT, nil)
		if !errors.Is(err, unix.EINTR) {
			return err == nil && (*childInfo)(unsafe.Pointer(&info)).status == 0
		}
	}
}

func reap(child *os.Process, res *Result) {
	state, err := child.Wait()
	if err != nil {
		res.warn("something else collected its status: %v", err)
		return
	}
	if res.StartError != "" {
		return
	}
	res.ExitCode = state.ExitCode()
	if status, ok := state.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		res.Signal, res.ExitCode = status.Signal(), 128+int(status.Signal())
	}
}
