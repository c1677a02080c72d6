package vip

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// floatingMetric is set on every address that baton adds. It tells a leftover from an address of
	// the host's, and makes the address's prefix route lose to the host's own.
	floatingMetric = 0xBA70
	// forever is the lifetime of a pinned address.
	forever = math.MaxUint32
)

// kernelAddr is an address that the kernel has.
type kernelAddr struct {
	prefix    netip.Prefix
	peer      netip.Addr // the address itself, except on point-to-point links
	index     int
	marked    bool // added by baton, for any service
	secondary bool
	permanent bool
}

// sharesSubnet says whether the kernel groups p with others into a primary and its secondaries.
func sharesSubnet(p netip.Prefix) bool { return p.Addr().Is4() && !p.IsSingleIP() }

// leadsSubnet says whether k is a primary: the source address for its subnet, on which secondaries depend.
func (k kernelAddr) leadsSubnet() bool { return sharesSubnet(k.prefix) && !k.secondary }

func parseAddress(data []byte) (kernelAddr, bool) {
	if len(data) < unix.SizeofIfAddrmsg {
		return kernelAddr{}, false
	}
	info, attrs := nl.DeserializeIfAddrmsg(data), data[unix.SizeofIfAddrmsg:]
	peer, _ := netip.AddrFromSlice(attribute(attrs, unix.IFA_ADDRESS))
	ip, ok := netip.AddrFromSlice(attribute(attrs, unix.IFA_LOCAL))
	if !ok {
		ip = peer
	}
	return kernelAddr{
		prefix:    netip.PrefixFrom(ip, int(info.Prefixlen)),
		peer:      peer,
		index:     int(info.Index),
		marked:    number(attribute(attrs, unix.IFA_RT_PRIORITY)) == floatingMetric,
		secondary: ip.Is4() && info.Flags&unix.IFA_F_SECONDARY != 0,
		permanent: info.Flags&unix.IFA_F_PERMANENT != 0,
	}, ip.IsValid()
}

func (c *routeConn) addresses() ([]kernelAddr, error) {
	present, err := dump(c, unix.RTM_GETADDR, nl.NewIfAddrmsg(unix.AF_UNSPEC), parseAddress)
	if err != nil {
		return present, fmt.Errorf("list the addresses: %w", err)
	}
	return present, nil
}

func family(ip netip.Addr) int {
	if ip.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

func addressMessage(index int, prefix netip.Prefix, peer netip.Addr) []nl.NetlinkRequestData {
	info := nl.NewIfAddrmsg(family(prefix.Addr()))
	info.Index, info.Prefixlen = uint32(index), uint8(prefix.Bits())
	return []nl.NetlinkRequestData{
		info,
		nl.NewRtAttr(unix.IFA_LOCAL, prefix.Addr().AsSlice()),
		nl.NewRtAttr(unix.IFA_ADDRESS, peer.AsSlice()),
	}
}

// putAddress adds an address or restarts its lifetime.
func (c *routeConn) putAddress(index int, prefix netip.Prefix, seconds uint32) error {
	lifetimes := nl.IfaCacheInfo{IfaCacheinfo: unix.IfaCacheinfo{Valid: seconds, Prefered: seconds}} //nolint:misspell // the kernel's spelling
	var flags uint32
	if prefix.Addr().Is6() {
		// Duplicate detection would cost a second, and a deprecated address is not chosen as a source.
		flags = unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE
		lifetimes.IfaCacheinfo = unix.IfaCacheinfo{Valid: seconds}
	}
	return c.request(unix.RTM_NEWADDR, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, nil, append(addressMessage(index, prefix, prefix.Addr()),
		nl.NewRtAttr(unix.IFA_FLAGS, nl.Uint32Attr(flags)),
		nl.NewRtAttr(unix.IFA_RT_PRIORITY, nl.Uint32Attr(floatingMetric)),
		nl.NewRtAttr(unix.IFA_CACHEINFO, lifetimes.Serialize()))...)
}

// deleteAddress removes exactly k, and says whether it was there.
func (c *routeConn) deleteAddress(k kernelAddr) (bool, error) {
	var promotion error
	if k.leadsSubnet() {
		// If this fails the address must still go: two holders are the greater harm.
		promotion = c.promoteSecondaries(k.index)
	}
	err := c.request(unix.RTM_DELADDR, 0, nil, addressMessage(k.index, k.prefix, k.peer)...)
	switch {
	case errors.Is(err, unix.EADDRNOTAVAIL), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return false, nil
	case err != nil:
		return false, errors.Join(fmt.Errorf("remove %s: %w", k.prefix, err), promotion)
	}
	return true, nil
}

// isRouteSource says whether removing ip would take a route along, other than the local one to ip itself.
func (c *routeConn) isRouteSource(ip netip.Addr) (bool, error) {
	used := false
	err := c.request(unix.RTM_GETROUTE, unix.NLM_F_DUMP, func(m syscall.NetlinkMessage) {
		if len(m.Data) >= unix.SizeofRtMsg && nl.DeserializeRtMsg(m.Data).Type == unix.RTN_UNICAST {
			source, _ := netip.AddrFromSlice(attribute(m.Data[unix.SizeofRtMsg:], unix.RTA_PREFSRC))
			used = used || source == ip
		}
	}, &nl.RtMsg{RtMsg: unix.RtMsg{Family: uint8(family(ip))}})
	if err != nil && !errors.Is(err, errDumpInterrupted) {
		return false, fmt.Errorf("list the routes: %w", err)
	}
	return used, nil
}

// view is the kernel's state at one moment.
type view struct {
	links   map[string]link
	present map[netip.Addr][]kernelAddr
	// hostSecondaries are the host's own addresses that depend on a primary.
	hostSecondaries []kernelAddr
	// partial is set if present may lack entries, as when many services change addresses at once.
	partial bool
}

// look reads the copies and the links of addrs. The kernel can only list every address, but other services' are not kept.
func (c *routeConn) look(addrs []Address) (view, error) {
	ours := make(map[netip.Addr]bool, len(addrs))
	for _, a := range addrs {
		ours[a.Prefix.Addr()] = true
	}
	present, err := dump(c, unix.RTM_GETADDR, nl.NewIfAddrmsg(unix.AF_UNSPEC), func(data []byte) (kernelAddr, bool) {
		k, ok := parseAddress(data)
		return k, ok && (!k.marked || ours[k.prefix.Addr()])
	})
	v := view{links: map[string]link{}, present: map[netip.Addr][]kernelAddr{}, partial: err != nil}
	linkLocal := map[int]netip.Addr{}
	for _, k := range present {
		ip := k.prefix.Addr()
		v.present[ip] = append(v.present[ip], k)
		switch {
		case k.marked:
		case k.secondary:
			v.hostSecondaries = append(v.hostSecondaries, k)
		case ip.Is6() && ip.IsLinkLocalUnicast():
			linkLocal[k.index] = ip
		}
	}
	for _, a := range addrs {
		if _, known := v.links[a.Interface]; known {
			continue
		}
		l, err := c.link(a.Interface)
		if err != nil {
			return view{}, err
		}
		l.linkLocal = linkLocal[l.index]
		v.links[a.Interface] = l
	}
	return v, nil
}

// copies returns the instances of a that are baton's to remove: any on its interface, and one that
// baton left on another, which has since been renamed or configured away.
func (v view) copies(a Address) []kernelAddr {
	return slices.DeleteFunc(slices.Clone(v.present[a.Prefix.Addr()]), func(k kernelAddr) bool {
		return k.index != v.links[a.Interface].index && !k.marked
	})
}

// misplaced says whether the copy k must go even though a is wanted. That includes one that has become
// the primary of the host's own address, and so the source of its traffic; added again, it is a secondary.
func (v view) misplaced(a Address, k kernelAddr) bool {
	if k.prefix != a.Prefix || k.index != v.links[a.Interface].index {
		return true
	}
	return k.marked && k.leadsSubnet() && slices.ContainsFunc(v.hostSecondaries, func(s kernelAddr) bool {
		return s.index == k.index && s.prefix.Masked() == k.prefix.Masked()
	})
}

// remove takes addrs off, carrying on past failures, and returns those that were there.
func (c *routeConn) remove(v view, addrs []Address) (removed []Address, err error) {
	for _, a := range addrs {
		copies := v.copies(a)
		if v.partial {
			copies = append(copies, kernelAddr{prefix: a.Prefix, peer: a.Prefix.Addr(), index: v.links[a.Interface].index})
		}
		for _, k := range copies {
			found, failure := c.deleteAddress(k)
			if found {
				removed = append(removed, Address{Prefix: k.prefix, Interface: a.Interface})
			}
			err = errors.Join(err, failure)
		}
	}
	return removed, err
}

// Remove takes the addresses off this host. It keeps no state, and it is no error if an address or
// its interface is already gone.
func Remove(addrs []Address) error {
	if len(addrs) == 0 {
		return nil
	}
	conn, err := dialRoute()
	if err != nil {
		return err
	}
	defer conn.close()
	v, err := conn.look(addrs)
	if err != nil {
		return err
	}
	_, err = conn.remove(v, addrs)
	return err
}

// Pinned returns those of ips that this host has with baton's mark and no lifetime. It needs no privileges.
func Pinned(ips []netip.Addr) ([]netip.Addr, error) {
	if len(ips) == 0 {
		return nil, nil
	}
	conn, err := dialRoute()
	if err != nil {
		return nil, err
	}
	defer conn.close()
	present, err := conn.addresses()
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(ips), func(ip netip.Addr) bool {
		return !slices.ContainsFunc(present, func(k kernelAddr) bool { return k.prefix.Addr() == ip && k.marked && k.permanent })
	}), nil
}
