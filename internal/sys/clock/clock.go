// Package clock reads the one clock on which every deadline is kept.
package clock

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Now returns the time since boot on CLOCK_BOOTTIME. Unlike Go's monotonic clock it counts
// suspended time, so a host that wakes from sleep sees that its deadline has passed.
// All processes of a host share it.
func Now() time.Duration {
	var ts unix.Timespec
	// Raw, because it cannot block, and an ordinary call would wake the runtime's monitor thread.
	if _, _, err := unix.RawSyscall(unix.SYS_CLOCK_GETTIME, unix.CLOCK_BOOTTIME, uintptr(unsafe.Pointer(&ts)), 0); err != 0 {
		// No deadline can be honoured without a clock, so going on would be unsafe.
		panic("cannot read CLOCK_BOOTTIME: " + err.Error())
	}
	return time.Duration(ts.Nano())
}
