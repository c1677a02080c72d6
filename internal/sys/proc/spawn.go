package proc

import (
	"os"
	"os/signal"
	"runtime"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Spawn starts a process that inherits attr.Files and nothing else: no other
// descriptor, no ignored signal and no blocked one.
func Spawn(argv []string, path string, attr *os.ProcAttr) (*os.Process, error) {
	// A nil entry is closed in the child.
	for last := lastInheritable(); len(attr.Files) <= last; {
		attr.Files = append(attr.Files, nil)
	}
	catchIgnoredSignals()

	// The child takes the mask of the thread that forks it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var none, old unix.Sigset_t
	if err := unix.PthreadSigmask(unix.SIG_SETMASK, &none, &old); err != nil {
		return nil, os.NewSyscallError("sigprocmask", err)
	}
	defer func() { _ = unix.PthreadSigmask(unix.SIG_SETMASK, &old, nil) }()
	return os.StartProcess(path, argv, attr)
}

// lastInheritable returns the highest descriptor that would survive exec. Go
// opens none such, but this process may have been handed some, the host lock
// among them.
func lastInheritable() int {
	last := 2
	fds, err := numberedEntries("/proc/self/fd")
	if err != nil {
		for fd := range 1024 {
			fds = append(fds, fd)
		}
	}
	for _, fd := range fds {
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC == 0 {
			last = max(last, fd)
		}
	}
	return last
}

func numberedEntries(dir string) ([]int, error) {
	d, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	defer d.Close()
	names, err := d.Readdirnames(-1)
	var numbers []int
	for _, name := range names {
		if n, err := strconv.Atoi(name); err == nil {
			numbers = append(numbers, n)
		}
	}
	return numbers, err
}

// discarded is never read.
var discarded = make(chan os.Signal, 1)

// catchIgnoredSignals turns "ignored" into "caught and discarded". This process
// stays immune, but exec resets a caught signal and keeps an ignored one, and a
// shell cannot undo that.
func catchIgnoredSignals() {
	const sigIgn, sigsetSize, lastSignal = 1, 8, 64
	for sig := syscall.Signal(1); sig <= lastSignal; sig++ {
		// signal.Ignored misses job-control signals that were ignored at start.
		var action [8]uintptr // struct sigaction, which begins with the handler
		_, _, errno := unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), 0, uintptr(unsafe.Pointer(&action)), sigsetSize, 0, 0)
		if errno == 0 && action[0] == sigIgn {
			signal.Notify(discarded, sig)
		}
	}
}
