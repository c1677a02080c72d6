package health

import (
	"context"
	"fmt"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"baton/internal/sys/proc"
)

// openPidfd is unix.PidfdOpen, but for tests of a kernel that lacks it.
type openPidfd func(pid, flags int) (int, error)

// watched is a process that a probe has seen running.
type watched struct {
	proc.Process
	stop   context.CancelFunc
	exited atomic.Bool
	noFD   error // why its end is noticed only by the next check
}

// watch calls onEnd when the process ends, unless ctx has ended or stop was called.
func watch(ctx context.Context, open openPidfd, p proc.Process, onEnd func()) *watched {
	w := &watched{Process: p}
	ctx, w.stop = context.WithCancel(ctx)
	fd, err := open(p.PID, 0)
	if err != nil {
		if w.runs() {
			w.noFD = err
		} else {
			go onEnd()
		}
		return w
	}
	go func() {
		// The number may have passed to another process before it was opened.
		runs := w.runs()
		if !runs {
			_ = unix.Close(fd)
		}
		if !runs || proc.AwaitExit(ctx, fd) {
			w.exited.Store(true)
			onEnd()
		}
	}()
	return w
}

func (w *watched) is(p proc.Process) bool { return p.PID == w.PID && p.Start == w.Start }

// runs takes a failure to look, as when descriptors run out, for no end.
func (w *watched) runs() bool {
	if w.exited.Load() {
		return false
	}
	now, err := proc.Read(w.PID)
	if err != nil {
		return exists(w.PID)
	}
	return w.is(now) && !now.Dead
}

func exists(pid int) bool { return unix.Kill(pid, 0) != unix.ESRCH }

func (w *watched) obituary() string {
	text := fmt.Sprintf("process %d (%s) has ended", w.PID, w.Name)
	if w.noFD != nil {
		text += fmt.Sprintf(" (seen only at a check, since pidfd_open, of Linux 5.3, failed: %v)", w.noFD)
	}
	return text
}
