package lab

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// AddressEvent says that a host began or ceased to hold an address.
type AddressEvent struct {
	Time  time.Time // when the watcher read it; only the order of events is exact
	Host  string
	Addr  netip.Addr
	Added bool
}

func (e AddressEvent) String() string {
	if e.Added {
		return fmt.Sprintf("%s on %s", e.Addr, e.Host)
	}
	return fmt.Sprintf("%s off %s", e.Addr, e.Host)
}

// History is a run of address events in their true order.
type History []AddressEvent

// Of returns the events of the given addresses.
func (h History) Of(addrs ...netip.Addr) History {
	return slices.DeleteFunc(slices.Clone(h), func(e AddressEvent) bool { return !slices.Contains(addrs, e.Addr) })
}

// Moves writes the events briefly, for comparing: "+a", "-a", "+b".
func (h History) Moves() []string {
	moves := make([]string, len(h))
	for i, e := range h {
		moves[i] = "-" + e.Host
		if e.Added {
			moves[i] = "+" + e.Host
		}
	}
	return moves
}

// Holders returns the hosts that hold addr at the end, earliest first.
func (h History) Holders(addr netip.Addr) []string {
	var holders []string
	for _, e := range h.Of(addr) {
		holders = e.apply(holders)
	}
	return holders
}

func (e AddressEvent) apply(holders []string) []string {
	holders = slices.DeleteFunc(holders, func(host string) bool { return host == e.Host })
	if e.Added {
		holders = append(holders, e.Host)
	}
	return holders
}

// Overlap is a stretch during which two or more hosts held one address.
type Overlap struct {
	Addr       netip.Addr
	Hosts      []string  // the two that began it
	Start, End time.Time // End is zero while it lasts
}

// Duration is the length of the overlap, so far.
func (o Overlap) Duration() time.Duration {
	if o.End.IsZero() {
		return time.Since(o.Start)
	}
	return o.End.Sub(o.Start)
}

// Overlaps returns every stretch with two holders, however short.
func (h History) Overlaps() []Overlap {
	var overlaps []Overlap
	holders, open := map[netip.Addr][]string{}, map[netip.Addr]int{}
	for _, e := range h {
		now := e.apply(holders[e.Addr])
		holders[e.Addr] = now
		switch i, isOpen := open[e.Addr]; {
		case len(now) > 1 && !isOpen:
			open[e.Addr] = len(overlaps)
			overlaps = append(overlaps, Overlap{Addr: e.Addr, Hosts: slices.Clone(now), Start: e.Time})
		case len(now) < 2 && isOpen:
			overlaps[i].End = e.Time
			delete(open, e.Addr)
		}
	}
	return overlaps
}

// TwoHolders adds up the overlaps.
func (h History) TwoHolders() (total time.Duration) {
	for _, o := range h.Overlaps() {
		total += o.Duration()
	}
	return total
}
