package clock

import (
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Alarm rings at a time on Now's clock. Go's own timers stand still while the
// host is suspended, and would ring late after it wakes. Its system calls are raw, as Now's is.
type Alarm struct {
	fd   int
	file *os.File
	conn syscall.RawConn
}

// NewAlarm returns an alarm that is not set.
func NewAlarm() (*Alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_BOOTTIME, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("timerfd_create", err)
	}
	a := &Alarm{fd: fd, file: os.NewFile(uintptr(fd), "alarm")}
	a.conn, err = a.file.SyscallConn()
	return a, err
}

// Set replaces the time at which the alarm rings. A time in the past rings at once.
func (a *Alarm) Set(at time.Duration) {
	// A time of 0 would unset it. The call fails only for a closed alarm.
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(max(at, 1)))}
	_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(a.fd), unix.TFD_TIMER_ABSTIME, uintptr(unsafe.Pointer(&spec)), 0, 0, 0)
}

// Wait returns true when the alarm rings, and false once it is closed.
func (a *Alarm) Wait() bool { return a.conn.Read(hasRung) == nil }

func hasRung(fd uintptr) bool {
	var count uint64
	_, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&count)), unsafe.Sizeof(count))
	return errno != unix.EAGAIN
}

// Close ends Wait. The alarm must not be set afterwards.
func (a *Alarm) Close() { a.file.Close() }
