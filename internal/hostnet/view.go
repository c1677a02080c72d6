package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// View is the kernel's state at one moment.
type View struct {
	ByName  map[string]Link
	byIndex map[int]Link
	// Present has the copies of each floating IP, and own the host's addresses.
	Present map[netip.Addr][]KernelAddr
	own     []KernelAddr
	// Partial is set if addresses may be missing, as when many services change theirs at once.
	Partial bool
}

// Look reads the copies of addrs, and the links that they are on or could go on.
// The kernel can only list every address, but other services' are not kept.
func (c *Conn) Look(addrs []Address) (View, error) {
	ours := make(map[netip.Addr]bool, len(addrs))
	for _, a := range addrs {
		ours[a.Prefix.Addr()] = true
	}
	listed, err := dump(c, unix.RTM_GETADDR, nl.NewIfAddrmsg(unix.AF_UNSPEC), func(data []byte) (KernelAddr, bool) {
		k, ok := ParseAddress(data)
		return k, ok && (!k.Marked || ours[k.Prefix.Addr()])
	})
	v := View{ByName: map[string]Link{}, byIndex: map[int]Link{}, Present: map[netip.Addr][]KernelAddr{}, Partial: err != nil}
	for i, k := range listed {
		k.order = i
		if ip := k.Prefix.Addr(); ours[ip] {
			v.Present[ip] = append(v.Present[ip], k)
		} else {
			v.own = append(v.own, k)
		}
	}
	for _, a := range addrs {
		candidates := v.Present[a.Prefix.Addr()]
		if a.Interface == "" {
			candidates = append(v.subnetsHolding(a.Prefix.Addr()), candidates...)
		} else if err := v.readLink(c, Link{Name: a.Interface}); err != nil {
			return View{}, err
		}
		for _, k := range candidates {
			if err := v.readLink(c, Link{Index: k.Index}); err != nil {
				return View{}, err
			}
		}
	}
	return v, nil
}

// readLink adds the link with which's name or index, unless the view has it.
func (v View) readLink(c *Conn, which Link) error {
	_, named := v.ByName[which.Name]
	if _, numbered := v.byIndex[which.Index]; named || numbered {
		return nil
	}
	l, err := c.Link(which)
	if err != nil {
		return err
	}
	for _, k := range v.own {
		if ip := k.Prefix.Addr(); k.Index == l.Index && ip.Is6() && ip.IsLinkLocalUnicast() {
			l.LinkLocal = ip
		}
	}
	if l.Name != "" {
		v.ByName[l.Name] = l
	}
	if l.Index != 0 {
		v.byIndex[l.Index] = l
	}
	return nil
}

func (v View) subnetsHolding(ip netip.Addr) (holding []KernelAddr) {
	for _, k := range v.own {
		if k.Prefix.Contains(ip) {
			holding = append(holding, k)
		}
	}
	return holding
}

// Copies returns the instances of an address that are baton's to remove: any on its interface, and one that
// this service left on another, which has since been renamed or configured away.
func (v View) Copies(s Site) []KernelAddr {
	return slices.DeleteFunc(slices.Clone(v.Present[s.IP()]), func(k KernelAddr) bool {
		return !k.AddedBy(s.Owner) && (k.Index != s.Link.Index || s.hostsOwn.IsValid())
	})
}

// Misplaced says whether the copy k must go even though the address is wanted. That includes one that
// the kernel would choose as the source of the host's traffic; added again, it ranks behind the host's own.
func (v View) Misplaced(s Site, k KernelAddr) bool {
	switch {
	case k.Prefix != s.Prefix || k.Index != s.Link.Index:
		return true
	case s.label != "" && s.IP().Is4() && k.label != s.label:
		return true // a refresh does not change it. One that is no longer wanted does no harm, and stays
	case !k.Marked || k.secondary || s.IP().Is6():
		return false
	case k.routeless != s.Routeless():
		return true
	}
	first := slices.IndexFunc(v.own, func(own KernelAddr) bool {
		// Another address's secondary stays last in the list, however often k is added again.
		canLead := !own.secondary || own.Prefix.Masked() == k.Prefix.Masked()
		return own.Index == k.Index && canLead && own.Prefix.Contains(s.IP())
	})
	return first >= 0 && v.own[first].order > k.order && !v.Partial
}

// Remove takes addresses off, carrying on past failures, and returns those that were there.
func (c *Conn) Remove(v View, sites []Site) (removed []Address, err error) {
	for _, s := range sites {
		copies := v.Copies(s)
		if v.Partial && s.Link.Index != 0 && !s.hostsOwn.IsValid() {
			copies = append(copies, KernelAddr{Prefix: s.Prefix, peer: s.IP(), Index: s.Link.Index})
		} else if v.Partial && len(copies) == 0 {
			err = errors.Join(err, fmt.Errorf("look for %s: %w", s.IP(), errDumpInterrupted))
		}
		for _, k := range copies {
			found, failure := c.DeleteAddress(k)
			if found {
				removed = append(removed, Address{Prefix: k.Prefix, Interface: v.byIndex[k.Index].Name})
			}
			err = errors.Join(err, failure)
		}
	}
	return removed, err
}
