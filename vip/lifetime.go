package vip

import "time"

const (
	// refreshGap is the least time between two refreshes that lengthen the lifetime.
	refreshGap = 500 * time.Millisecond
	// earlyExpiry covers the kernel's habit of expiring an address up to 20 ms and a tick early.
	earlyExpiry = 50 * time.Millisecond
	// longestLifetime keeps clear of the kernel's value for "for ever".
	longestLifetime = 24 * time.Hour
)

// lifetime is the kernel lifetime for a deadline this far ahead. It reaches at least refreshGap past
// the deadline, so a deadline that moves with the clock is always covered with no more refreshes than allowed.
func lifetime(ahead time.Duration) time.Duration {
	needed := min(max(ahead, 0), longestLifetime) + earlyExpiry + refreshGap
	return (needed + time.Second - 1).Truncate(time.Second)
}

// MaxLifetime is the longest that the kernel can keep an address after its last refresh, if the
// deadline is never more than deadlineAhead away. It includes the kernel's lateness: expiry is checked
// at most once a second, and a long timer may overrun by an eighth.
func MaxLifetime(deadlineAhead time.Duration) time.Duration {
	life := lifetime(deadlineAhead)
	return life + max(time.Second, life/8) + 300*time.Millisecond
}
