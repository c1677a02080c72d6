package proc

import (
	"context"
	"os"

	"golang.org/x/sys/unix"
)

// Watch calls onEnd when the process ends, unless ctx has ended first. Before Linux 5.3, which has no pidfd, it never does.
func Watch(ctx context.Context, p Process, onEnd func()) {
	if fd, err := unix.PidfdOpen(p.PID, 0); err == nil {
		go func() {
			if AwaitExit(ctx, fd) {
				onEnd()
			}
		}()
	}
}

// AwaitExit waits for the end of a pidfd's process, and returns false if ctx ends first. It closes the pidfd when ctx ends.
func AwaitExit(ctx context.Context, pidfd int) bool {
	// The runtime's poller takes only what does not block. Waiting there costs no thread.
	_ = unix.SetNonblock(pidfd, true)
	file := os.NewFile(uintptr(pidfd), "pidfd")
	context.AfterFunc(ctx, func() { _ = file.Close() })
	raw, err := file.SyscallConn()
	return err == nil && raw.Read(func(fd uintptr) bool {
		for {
			n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
			if err != unix.EINTR {
				return n > 0
			}
		}
	}) == nil
}
