package vip

import "net/netip"

// AllPinned returns the addresses that this host has with baton's mark and no lifetime, for any service. It needs no privileges.
func AllPinned() ([]netip.Addr, error) {
	conn, err := dialRoute()
	if err != nil {
		return nil, err
	}
	defer conn.close()
	present, err := conn.addresses()
	var pinned []netip.Addr
	for _, k := range present {
		if k.marked && k.permanent {
			pinned = append(pinned, k.prefix.Addr())
		}
	}
	return pinned, err
}
