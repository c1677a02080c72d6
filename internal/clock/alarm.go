package clock

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Alarm rings at a time on Now's clock. Go's own timers stand still while the
// host is suspended, and would ring late after it wakes.
type Alarm struct {
	fd   int
	file *os.File
}

// NewAlarm returns an alarm that is not set.
func NewAlarm() (*Alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_BOOTTIME, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("timerfd_create", err)
	}
	return &Alarm{fd: fd, file: os.NewFile(uintptr(fd), "alarm")}, nil
}

// Set replaces the time at which the alarm rings. A time in the past rings at once.
func (a *Alarm) Set(at time.Duration) { a.set(max(at, 1)) }

// Clear unsets the alarm.
func (a *Alarm) Clear() { a.set(0) }

func (a *Alarm) set(at time.Duration) {
	// This fails only for a closed alarm or a negative time.
	_ = unix.TimerfdSettime(a.fd, unix.TFD_TIMER_ABSTIME, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(at))}, nil)
}

// Wait returns true when the alarm rings, and false once it is closed.
func (a *Alarm) Wait() bool {
	var count [8]byte
	_, err := a.file.Read(count[:])
	return err == nil
}

// Close ends Wait. The alarm must not be set afterwards.
func (a *Alarm) Close() { a.file.Close() }
