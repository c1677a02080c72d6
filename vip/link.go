package vip

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// promoteSetting is IPV4_DEVCONF_PROMOTE_SECONDARIES. The settings are numbered from 1.
const promoteSetting = 20

// disableIPv6Setting is DEVCONF_DISABLE_IPV6. These settings are numbered from 0.
const disableIPv6Setting = 26

// link is what matters about an interface. One that does not exist has a name and index 0.
type link struct {
	name     string
	index    int
	enabled  bool // administratively up
	carrier  bool
	flaps    uint32 // carrier changes so far, which betray a flap too short to be seen
	ethernet bool
	blind    bool // it has no ARP or neighbour discovery, so nobody can be asked about an address
	port     bool // of a bridge, a bond or the like, which takes what arrives on it
	ipv6     bool
	router   bool // forwards IPv6
	promotes bool // see promoteSecondaries
	mac      [6]byte
	// linkLocal is the interface's own IPv6 link-local address, if it has one.
	linkLocal netip.Addr
}

// trouble says why the link cannot carry traffic, or is empty.
func (l link) trouble() string {
	switch {
	case l.index == 0:
		return "interface " + l.name + " does not exist"
	case !l.enabled:
		return "interface " + l.name + " is down"
	case !l.carrier:
		return "interface " + l.name + " has no carrier"
	}
	return ""
}

func parseLink(data []byte) (link, bool) {
	if len(data) < unix.SizeofIfInfomsg {
		return link{}, false
	}
	// Until the kernel has marked a link as running, it silently drops what is sent on it.
	const carrier = unix.IFF_LOWER_UP | unix.IFF_RUNNING
	info, attrs := nl.DeserializeIfInfomsg(data), data[unix.SizeofIfInfomsg:]
	l := link{
		name:     unix.ByteSliceToString(attribute(attrs, unix.IFLA_IFNAME)),
		index:    int(info.Index),
		enabled:  info.Flags&unix.IFF_UP != 0,
		carrier:  info.Flags&carrier == carrier,
		flaps:    number(attribute(attrs, unix.IFLA_CARRIER_CHANGES)),
		ethernet: info.Type == unix.ARPHRD_ETHER,
		blind:    info.Type != unix.ARPHRD_ETHER || info.Flags&unix.IFF_NOARP != 0,
	}
	masterKind := unix.ByteSliceToString(attribute(attrs, unix.IFLA_LINKINFO, unix.IFLA_INFO_SLAVE_KIND))
	l.port = number(attribute(attrs, unix.IFLA_MASTER)) != 0 && masterKind != "vrf"
	if settings := attribute(attrs, unix.IFLA_AF_SPEC, unix.AF_INET6, unix.IFLA_INET6_CONF); len(settings) > 4*disableIPv6Setting {
		l.router = number(settings) != 0 // forwarding is the first
		l.ipv6 = number(settings[4*disableIPv6Setting:]) == 0
	}
	if settings := attribute(attrs, unix.IFLA_AF_SPEC, unix.AF_INET, unix.IFLA_INET_CONF); len(settings) >= 4*promoteSetting {
		l.promotes = number(settings[4*(promoteSetting-1):]) != 0
	}
	copy(l.mac[:], attribute(attrs, unix.IFLA_ADDRESS))
	return l, true
}

func (c *routeConn) links() ([]link, error) {
	links, err := dump(c, unix.RTM_GETLINK, nl.NewIfInfomsg(unix.AF_UNSPEC), parseLink)
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	return links, nil
}

// link reads the interface with which's name, or if that is empty, with its index.
func (c *routeConn) link(which link) (link, error) {
	info := nl.NewIfInfomsg(unix.AF_UNSPEC)
	parts := []nl.NetlinkRequestData{info}
	if which.name != "" {
		parts = append(parts, nl.NewRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(which.name)))
	} else {
		info.Index = int32(which.index)
	}
	var found link
	err := c.request(unix.RTM_GETLINK, 0, func(m syscall.NetlinkMessage) { found, _ = parseLink(m.Data) }, parts...)
	if err != nil && !errors.Is(err, unix.ENODEV) {
		return link{}, fmt.Errorf("read interface %s: %w", cmp.Or(which.name, strconv.Itoa(which.index)), err)
	}
	found.name = cmp.Or(which.name, found.name) // the one asked for may be an alternative name
	return found, nil
}

// promoteSecondaries makes the other IPv4 addresses of a subnet survive the removal of its first,
// which by default takes them all along. Netlink works where /proc/sys is read-only.
func (c *routeConn) promoteSecondaries(index int) error {
	info := nl.NewIfInfomsg(unix.AF_UNSPEC)
	info.Index = int32(index)
	spec := nl.NewRtAttr(unix.IFLA_AF_SPEC, nil)
	spec.AddRtAttr(unix.AF_INET, nil).AddRtAttr(unix.IFLA_INET_CONF, nil).AddRtAttr(promoteSetting, nl.Uint32Attr(1))
	if err := c.request(unix.RTM_SETLINK, 0, nil, info, spec); err != nil {
		return fmt.Errorf("turn on promote_secondaries: %w", err)
	}
	return nil
}
