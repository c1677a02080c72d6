package vip

import (
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// floatingMetric is set on every address that baton adds. It tells a leftover from an address of
	// the host's, and makes the address's prefix route lose to the host's own.
	floatingMetric = 0xBA70
	// ownerAttribute is IFA_PROTO, a byte that Linux 5.18 and later keep with an address.
	ownerAttribute = 11
	// forever is the lifetime of a pinned address.
	forever = math.MaxUint32
)

// Owner tells apart the services that have one IP on different interfaces, as routers do with fe80::1. 0 is any service.
type Owner uint8

// OwnerOf returns a service's Owner. There are 252, so two services may share one.
func OwnerOf(service string) Owner {
	const reserved = 4 // for the kernel's own addresses
	return Owner(reserved + crc32.ChecksumIEEE([]byte(service))%(256-reserved))
}

// addedBy says whether baton added k, and may have done so for that owner.
func (k kernelAddr) addedBy(o Owner) bool {
	return k.marked && (k.owner == o || k.owner == 0 || o == 0)
}

// kernelAddr is an address that the kernel has.
type kernelAddr struct {
	prefix    netip.Prefix
	peer      netip.Addr // the address itself, except on point-to-point links
	index     int
	marked    bool // added by baton, for any service
	owner     Owner
	secondary bool
	permanent bool
	routeless bool // it has no prefix route
	order     int  // its place in the kernel's list, where the first that suits is chosen as a source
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
	var owner Owner
	if tag := attribute(attrs, ownerAttribute); len(tag) == 1 {
		owner = Owner(tag[0])
	}
	return kernelAddr{
		owner:     owner,
		prefix:    netip.PrefixFrom(ip, int(info.Prefixlen)),
		peer:      peer,
		index:     int(info.Index),
		marked:    number(attribute(attrs, unix.IFA_RT_PRIORITY)) == floatingMetric,
		secondary: ip.Is4() && info.Flags&unix.IFA_F_SECONDARY != 0,
		permanent: info.Flags&unix.IFA_F_PERMANENT != 0,
		routeless: number(attribute(attrs, unix.IFA_FLAGS))&unix.IFA_F_NOPREFIXROUTE != 0,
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
func (c *routeConn) putAddress(s site, seconds uint32) error {
	lifetimes := nl.IfaCacheInfo{IfaCacheinfo: unix.IfaCacheinfo{Valid: seconds, Prefered: seconds}} //nolint:misspell // the kernel's spelling
	var flags uint32
	if s.routeless() {
		flags = unix.IFA_F_NOPREFIXROUTE
	}
	if s.ip().Is6() {
		// Duplicate detection would cost a second, and a deprecated address is not chosen as a source.
		flags = unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE
		lifetimes.IfaCacheinfo = unix.IfaCacheinfo{Valid: seconds}
	}
	return c.request(unix.RTM_NEWADDR, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, nil, append(addressMessage(s.link.index, s.prefix, s.ip()),
		nl.NewRtAttr(unix.IFA_FLAGS, nl.Uint32Attr(flags)),
		nl.NewRtAttr(unix.IFA_RT_PRIORITY, nl.Uint32Attr(floatingMetric)),
		nl.NewRtAttr(ownerAttribute, nl.Uint8Attr(uint8(s.owner))),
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

func ipsOf(addrs []Address) (ips []netip.Addr) {
	for _, a := range addrs {
		ips = append(ips, a.Prefix.Addr())
	}
	return ips
}
