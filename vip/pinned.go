package vip

import "slices"

// Pinned returns the addresses with baton's mark and no lifetime that may be the service's: those added for it or for
// no known owner, and those that are where one of its own belongs, as after a change of its name. It needs no privileges.
func Pinned(cfg Config) ([]Address, error) {
	conn, err := dialRoute()
	if err != nil {
		return nil, err
	}
	defer conn.close()
	present, err := conn.addresses()
	if err != nil {
		return nil, err
	}
	present = slices.DeleteFunc(present, func(k kernelAddr) bool { return !k.marked || !k.permanent })
	if len(present) == 0 {
		return nil, nil
	}
	addrs := cfg.List()
	v, err := conn.look(addrs)
	if err != nil {
		return nil, err
	}
	var pinned []Address
	for _, k := range present {
		inOurPlace := slices.ContainsFunc(addrs, func(a Address) bool {
			return a.Prefix.Addr() == k.prefix.Addr() && v.choose(a, k.index).link.index == k.index
		})
		if !k.addedBy(cfg.Owner) && !inOurPlace {
			continue
		}
		if err := v.readLink(conn, link{index: k.index}); err != nil {
			return nil, err
		}
		pinned = append(pinned, Address{Prefix: k.prefix, Interface: v.byIndex[k.index].name, Owner: cfg.Owner})
	}
	return pinned, nil
}
