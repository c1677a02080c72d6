package hostnet

import (
	"net/netip"
	"slices"
	"time"
)

// Strays looks for addresses that baton may have added for the owner, that have a lifetime, and that
// are not among wanted. It returns the longest lifetime that any has left. It needs no privileges.
func Strays(wanted []netip.Addr, owner uint8) (left time.Duration, found bool, err error) {
	conn, err := Dial()
	if err != nil {
		return 0, false, err
	}
	defer conn.Close()
	present, err := conn.Addresses()
	for _, k := range present {
		if k.AddedBy(owner) && !k.Permanent && !slices.Contains(wanted, k.Prefix.Addr()) {
			left, found = max(left, time.Duration(k.Valid)*time.Second), true
		}
	}
	return left, found, err
}
