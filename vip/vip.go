// Package vip holds a floating IP address on a Linux host. It adds the address until a deadline,
// announces it to the neighbours, asks whether another host has it, and takes it off again.
// It needs CAP_NET_ADMIN and CAP_NET_RAW.
//
// It decides nothing: the caller says what is wanted, and must see to it that one host at a time
// holds an address, as with a lock. Make one [Host] for the process, and one [Manager] for each set of
// addresses that move together. Call [Manager.Hold] each time that the lock is renewed, and
// [Manager.Drop] before giving it up.
//
// If the deadline passes, the Manager takes the addresses off. If the process is dead or frozen,
// the kernel does so a little later: see [MaxLifetime].
//
// A Manager takes charge of every address that has one of its IPs and is on that IP's interface,
// whatever its prefix length and whoever added it, because the host answers for the IP either way.
// So never give it one of the host's own addresses.
package vip

import (
	"net/netip"
	"time"

	"baton/internal/hostnet"
	"baton/internal/sys/clock"
)

// Address is a floating address with the interface that carries it.
type Address struct {
	// Prefix is an IPv4 or IPv6 unicast address with its prefix length, such as 192.0.2.100/32.
	Prefix netip.Prefix `json:"prefix"`
	// Interface is the interface's name. If it is empty, the address goes wherever its subnet is at the time.
	Interface string `json:"interface"`
	// Owner is needed only if two Managers have one IP on different interfaces, as routers do with fe80::1.
	// Give each its own number from 4 up, and neither removes the other's address. 0 matches any owner.
	// Kernels before 5.18 do not keep it.
	Owner uint8 `json:"owner,omitempty"`
	// Label is the name under which tools such as ifconfig list an IPv4 address, such as eth0:web. It is optional, and has at most 15 bytes.
	// The kernel cannot change a label, so a new one takes the address off for a moment.
	Label string `json:"label,omitempty"`
}

// String returns text such as "192.0.2.100/32 on eth0".
func (a Address) String() string { return hostnet.Address(a).String() }

// Now returns the time since boot on CLOCK_BOOTTIME, on which all of this package's deadlines are.
// Unlike time.Now it counts suspended time and cannot be set, so a host that wakes sees that its deadline has passed.
// All processes of a host share it.
func Now() time.Duration { return clock.Now() }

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
