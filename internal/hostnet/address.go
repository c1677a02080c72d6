package hostnet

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
	// Forever is the lifetime of a pinned address.
	Forever = math.MaxUint32
)

// fields are those of Address and of vip.Address. That one is a type of its own, since a public package must not show an internal one.
type fields = struct {
	Prefix    netip.Prefix `json:"prefix"`
	Interface string       `json:"interface"`
	Owner     uint8        `json:"owner,omitempty"`
	Label     string       `json:"label,omitempty"`
}

// Address is a floating address as configured: see vip.Address.
type Address fields

func (a Address) String() string {
	if a.Interface == "" {
		return a.Prefix.String()
	}
	return a.Prefix.String() + " on " + a.Interface
}

// Convert turns a list of Address into one of vip.Address, or back.
func Convert[To, From ~fields](addrs []From) (converted []To) {
	for _, a := range addrs {
		converted = append(converted, To(a))
	}
	return converted
}

// IPs returns the IP of each address.
func IPs[A ~fields](addrs []A) (ips []netip.Addr) {
	for _, a := range addrs {
		ips = append(ips, fields(a).Prefix.Addr())
	}
	return ips
}

// OwnerOf returns the Owner of a service's addresses. There are 252, so two services may share one.
func OwnerOf(service string) uint8 {
	const reserved = 4 // for the kernel's own addresses
	return uint8(reserved + crc32.ChecksumIEEE([]byte(service))%(256-reserved))
}

// AddedBy says whether baton added k, and may have done so for that owner.
func (k KernelAddr) AddedBy(o uint8) bool {
	return k.Marked && (k.Owner == o || k.Owner == 0 || o == 0)
}

// KernelAddr is an address that the kernel has.
type KernelAddr struct {
	Prefix    netip.Prefix
	peer      netip.Addr // the address itself, except on point-to-point links
	Index     int
	Marked    bool // added by baton, for any service
	Owner     uint8
	label     string // IPv4 only; the interface's name unless one was given
	secondary bool
	Permanent bool
	Valid     uint32 // the seconds that it has left
	Renewed   uint32 // changes whenever its lifetime is restarted
	routeless bool   // it has no prefix route
	order     int    // its place in the kernel's list, where the first that suits is chosen as a source
}

// SharesSubnet says whether the kernel groups p with others into a primary and its secondaries.
func SharesSubnet(p netip.Prefix) bool { return p.Addr().Is4() && !p.IsSingleIP() }

// leadsSubnet says whether k is a primary: the source address for its subnet, on which secondaries depend.
func (k KernelAddr) leadsSubnet() bool { return SharesSubnet(k.Prefix) && !k.secondary }

// ParseAddress reads the body of an address message.
func ParseAddress(data []byte) (KernelAddr, bool) {
	if len(data) < unix.SizeofIfAddrmsg {
		return KernelAddr{}, false
	}
	info, attrs := nl.DeserializeIfAddrmsg(data), data[unix.SizeofIfAddrmsg:]
	peer, _ := netip.AddrFromSlice(attribute(attrs, unix.IFA_ADDRESS))
	ip, ok := netip.AddrFromSlice(attribute(attrs, unix.IFA_LOCAL))
	if !ok {
		ip = peer
	}
	var owner uint8
	if tag := attribute(attrs, ownerAttribute); len(tag) == 1 {
		owner = tag[0]
	}
	var valid, renewed uint32
	if times := attribute(attrs, unix.IFA_CACHEINFO); len(times) >= unix.SizeofIfaCacheinfo {
		info := nl.DeserializeIfaCacheInfo(times)
		valid, renewed = info.Valid, info.Tstamp
	}
	return KernelAddr{
		Valid:     valid,
		Renewed:   renewed,
		Owner:     owner,
		label:     unix.ByteSliceToString(attribute(attrs, unix.IFA_LABEL)),
		Prefix:    netip.PrefixFrom(ip, int(info.Prefixlen)),
		peer:      peer,
		Index:     int(info.Index),
		Marked:    number(attribute(attrs, unix.IFA_RT_PRIORITY)) == floatingMetric,
		secondary: ip.Is4() && info.Flags&unix.IFA_F_SECONDARY != 0,
		Permanent: info.Flags&unix.IFA_F_PERMANENT != 0,
		routeless: number(attribute(attrs, unix.IFA_FLAGS))&unix.IFA_F_NOPREFIXROUTE != 0,
	}, ip.IsValid()
}

// Addresses lists every address. With an error it still returns what it read.
func (c *Conn) Addresses() ([]KernelAddr, error) {
	present, err := dump(c, unix.RTM_GETADDR, nl.NewIfAddrmsg(unix.AF_UNSPEC), ParseAddress)
	if err != nil {
		return present, fmt.Errorf("list the addresses: %w", err)
	}
	return present, nil
}

func addressMessage(index int, prefix netip.Prefix, peer netip.Addr) []nl.NetlinkRequestData {
	info := nl.NewIfAddrmsg(unix.AF_INET6)
	if prefix.Addr().Is4() {
		info.Family = unix.AF_INET
	}
	info.Index, info.Prefixlen = uint32(index), uint8(prefix.Bits())
	return []nl.NetlinkRequestData{
		info,
		nl.NewRtAttr(unix.IFA_LOCAL, prefix.Addr().AsSlice()),
		nl.NewRtAttr(unix.IFA_ADDRESS, peer.AsSlice()),
	}
}

// PutAddress adds an address or restarts its lifetime.
func (c *Conn) PutAddress(s Site, seconds uint32) error {
	lifetimes := nl.IfaCacheInfo{IfaCacheinfo: unix.IfaCacheinfo{Valid: seconds, Prefered: seconds}} //nolint:misspell // the kernel's spelling
	var flags uint32
	if s.Routeless() {
		flags = unix.IFA_F_NOPREFIXROUTE
	}
	if s.IP().Is6() {
		// Duplicate detection would cost a second, and a deprecated address is not chosen as a source.
		flags = unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE
		lifetimes.IfaCacheinfo = unix.IfaCacheinfo{Valid: seconds}
	}
	message := addressMessage(s.Link.Index, s.Prefix, s.IP())
	if s.label != "" && s.IP().Is4() {
		message = append(message, nl.NewRtAttr(unix.IFA_LABEL, nl.ZeroTerminated(s.label)))
	}
	return c.request(unix.RTM_NEWADDR, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, nil, append(message,
		nl.NewRtAttr(unix.IFA_FLAGS, nl.Uint32Attr(flags)),
		nl.NewRtAttr(unix.IFA_RT_PRIORITY, nl.Uint32Attr(floatingMetric)),
		nl.NewRtAttr(ownerAttribute, nl.Uint8Attr(s.Owner)),
		nl.NewRtAttr(unix.IFA_CACHEINFO, lifetimes.Serialize()))...)
}

// DeleteAddress removes exactly k, and says whether it was there.
func (c *Conn) DeleteAddress(k KernelAddr) (bool, error) {
	var promotion error
	if k.leadsSubnet() {
		// If this fails the address must still go: two holders are the greater harm.
		promotion = c.PromoteSecondaries(k.Index)
	}
	err := c.request(unix.RTM_DELADDR, 0, nil, addressMessage(k.Index, k.Prefix, k.peer)...)
	switch {
	case errors.Is(err, unix.EADDRNOTAVAIL), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return false, nil
	case err != nil:
		return false, errors.Join(fmt.Errorf("remove %s: %w", k.Prefix, err), promotion)
	}
	return true, nil
}
