package vip

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// view is the kernel's state at one moment.
type view struct {
	byName  map[string]link
	byIndex map[int]link
	// present has the copies of each floating IP, and own the host's addresses.
	present map[netip.Addr][]kernelAddr
	own     []kernelAddr
	// partial is set if addresses may be missing, as when many services change theirs at once.
	partial bool
}

// look reads the copies of addrs, and the links that they are on or could go on.
// The kernel can only list every address, but other services' are not kept.
func (c *routeConn) look(addrs []Address) (view, error) {
	ours := make(map[netip.Addr]bool, len(addrs))
	for _, a := range addrs {
		ours[a.Prefix.Addr()] = true
	}
	listed, err := dump(c, unix.RTM_GETADDR, nl.NewIfAddrmsg(unix.AF_UNSPEC), func(data []byte) (kernelAddr, bool) {
		k, ok := parseAddress(data)
		return k, ok && (!k.marked || ours[k.prefix.Addr()])
	})
	v := view{byName: map[string]link{}, byIndex: map[int]link{}, present: map[netip.Addr][]kernelAddr{}, partial: err != nil}
	for i, k := range listed {
		k.order = i
		if ip := k.prefix.Addr(); ours[ip] {
			v.present[ip] = append(v.present[ip], k)
		} else {
			v.own = append(v.own, k)
		}
	}
	for _, a := range addrs {
		candidates := v.present[a.Prefix.Addr()]
		if a.Interface == "" {
			candidates = append(v.subnetsHolding(a.Prefix.Addr()), candidates...)
		} else if err := v.readLink(c, link{name: a.Interface}); err != nil {
			return view{}, err
		}
		for _, k := range candidates {
			if err := v.readLink(c, link{index: k.index}); err != nil {
				return view{}, err
			}
		}
	}
	return v, nil
}

// readLink adds the link with which's name or index, unless the view has it.
func (v view) readLink(c *routeConn, which link) error {
	_, named := v.byName[which.name]
	if _, numbered := v.byIndex[which.index]; named || numbered {
		return nil
	}
	l, err := c.link(which)
	if err != nil {
		return err
	}
	for _, k := range v.own {
		if ip := k.prefix.Addr(); k.index == l.index && ip.Is6() && ip.IsLinkLocalUnicast() {
			l.linkLocal = ip
		}
	}
	if l.name != "" {
		v.byName[l.name] = l
	}
	if l.index != 0 {
		v.byIndex[l.index] = l
	}
	return nil
}

func (v view) subnetsHolding(ip netip.Addr) (holding []kernelAddr) {
	for _, k := range v.own {
		if k.prefix.Contains(ip) {
			holding = append(holding, k)
		}
	}
	return holding
}

// copies returns the instances of an address that are baton's to remove: any on its interface, and one that
// this service left on another, which has since been renamed or configured away.
func (v view) copies(s site) []kernelAddr {
	return slices.DeleteFunc(slices.Clone(v.present[s.ip()]), func(k kernelAddr) bool {
		return !k.addedBy(s.owner) && (k.index != s.link.index || s.hostsOwn.IsValid())
	})
}

// misplaced says whether the copy k must go even though the address is wanted. That includes one that
// the kernel would choose as the source of the host's traffic; added again, it ranks behind the host's own.
func (v view) misplaced(s site, k kernelAddr) bool {
	switch {
	case k.prefix != s.prefix || k.index != s.link.index:
		return true
	case !k.marked || k.secondary || s.ip().Is6():
		return false
	case k.routeless != s.routeless():
		return true
	}
	first := slices.IndexFunc(v.own, func(own kernelAddr) bool {
		// Another address's secondary stays last in the list, however often k is added again.
		canLead := !own.secondary || own.prefix.Masked() == k.prefix.Masked()
		return own.index == k.index && canLead && own.prefix.Contains(s.ip())
	})
	return first >= 0 && v.own[first].order > k.order && !v.partial
}

// remove takes addresses off, carrying on past failures, and returns those that were there.
func (c *routeConn) remove(v view, sites []site) (removed []Address, err error) {
	for _, s := range sites {
		copies := v.copies(s)
		if v.partial && s.link.index != 0 && !s.hostsOwn.IsValid() {
			copies = append(copies, kernelAddr{prefix: s.prefix, peer: s.ip(), index: s.link.index})
		} else if v.partial && len(copies) == 0 {
			err = errors.Join(err, fmt.Errorf("look for %s: %w", s.ip(), errDumpInterrupted))
		}
		for _, k := range copies {
			found, failure := c.deleteAddress(k)
			if found {
				removed = append(removed, Address{Prefix: k.prefix, Interface: v.byIndex[k.index].name})
			}
			err = errors.Join(err, failure)
		}
	}
	return removed, err
}
