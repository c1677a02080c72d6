// Package clock reads the one clock on which every deadline is kept.
package clock

import (
	"context"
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

// InStep returns when something that recurs, and was last done at last, is next due: between half
// a period and a whole one later, and soon at the multiples of the period. A process's
// recurring work then shares its wake-ups, which cost more than the work does.
func InStep(last, period time.Duration) time.Duration {
	return max(last-last%period+period, last+period/2)
}

// UntilStep returns how long to wait for InStep.
func UntilStep(last, period time.Duration) time.Duration { return InStep(last, period) - Now() }

// Sleep waits for d, and reports false as soon as ctx has ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
