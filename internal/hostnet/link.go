package hostnet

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

// Link is what matters about an interface. One that does not exist has a name and index 0.
type Link struct {
	Name     string
	Index    int
	Enabled  bool // administratively up
	Carrier  bool
	flaps    uint32 // carrier changes so far, which betray a flap too short to be seen
	Ethernet bool
	Blind    bool // it has no ARP or neighbour discovery, so nobody can be asked about an address
	port     bool // of a bridge, a bond or the like, which takes what arrives on it
	ipv6     bool
	Router   bool // forwards IPv6
	Promotes bool // see PromoteSecondaries
	MAC      [6]byte
	// LinkLocal is the interface's own IPv6 link-local address, if it has one.
	LinkLocal netip.Addr
}

// Trouble says why the link cannot carry traffic, or is empty.
func (l Link) Trouble() string {
	switch {
	case l.Index == 0:
		return "interface " + l.Name + " does not exist"
	case !l.Enabled:
		return "interface " + l.Name + " is down"
	case !l.Carrier:
		return "interface " + l.Name + " has no carrier"
	}
	return ""
}

// ParseLink reads the body of a link message.
func ParseLink(data []byte) (Link, bool) {
	if len(data) < unix.SizeofIfInfomsg {
		return Link{}, false
	}
	// Until the kernel has marked a link as running, it silently drops what is sent on it.
	const carrier = unix.IFF_LOWER_UP | unix.IFF_RUNNING
	info, attrs := nl.DeserializeIfInfomsg(data), data[unix.SizeofIfInfomsg:]
	l := Link{
		Name:     unix.ByteSliceToString(attribute(attrs, unix.IFLA_IFNAME)),
		Index:    int(info.Index),
		Enabled:  info.Flags&unix.IFF_UP != 0,
		Carrier:  info.Flags&carrier == carrier,
		flaps:    number(attribute(attrs, unix.IFLA_CARRIER_CHANGES)),
		Ethernet: info.Type == unix.ARPHRD_ETHER,
		Blind:    info.Type != unix.ARPHRD_ETHER || info.Flags&unix.IFF_NOARP != 0,
	}
	masterKind := unix.ByteSliceToString(attribute(attrs, unix.IFLA_LINKINFO, unix.IFLA_INFO_SLAVE_KIND))
	l.port = number(attribute(attrs, unix.IFLA_MASTER)) != 0 && masterKind != "vrf"
	if settings := attribute(attrs, unix.IFLA_AF_SPEC, unix.AF_INET6, unix.IFLA_INET6_CONF); len(settings) > 4*disableIPv6Setting {
		l.Router = number(settings) != 0 // forwarding is the first
		l.ipv6 = number(settings[4*disableIPv6Setting:]) == 0
	}
	if settings := attribute(attrs, unix.IFLA_AF_SPEC, unix.AF_INET, unix.IFLA_INET_CONF); len(settings) >= 4*promoteSetting {
		l.Promotes = number(settings[4*(promoteSetting-1):]) != 0
	}
	copy(l.MAC[:], attribute(attrs, unix.IFLA_ADDRESS))
	return l, true
}

// Links lists every interface.
func (c *Conn) Links() ([]Link, error) {
	links, err := dump(c, unix.RTM_GETLINK, nl.NewIfInfomsg(unix.AF_UNSPEC), ParseLink)
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	return links, nil
}

// Link reads the interface with which's name, or if that is empty, with its index.
func (c *Conn) Link(which Link) (Link, error) {
	info := nl.NewIfInfomsg(unix.AF_UNSPEC)
	parts := []nl.NetlinkRequestData{info}
	if which.Name != "" {
		parts = append(parts, nl.NewRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(which.Name)))
	} else {
		info.Index = int32(which.Index)
	}
	var found Link
	err := c.request(unix.RTM_GETLINK, 0, func(m syscall.NetlinkMessage) { found, _ = ParseLink(m.Data) }, parts...)
	if err != nil && !errors.Is(err, unix.ENODEV) {
		return Link{}, fmt.Errorf("read interface %s: %w", cmp.Or(which.Name, strconv.Itoa(which.Index)), err)
	}
	found.Name = cmp.Or(which.Name, found.Name) // the one asked for may be an alternative name
	return found, nil
}

// PromoteSecondaries makes the other IPv4 addresses of a subnet survive the removal of its first,
// which by default takes them all along. Netlink works where /proc/sys is read-only.
func (c *Conn) PromoteSecondaries(index int) error {
	info := nl.NewIfInfomsg(unix.AF_UNSPEC)
	info.Index = int32(index)
	spec := nl.NewRtAttr(unix.IFLA_AF_SPEC, nil)
	spec.AddRtAttr(unix.AF_INET, nil).AddRtAttr(unix.IFLA_INET_CONF, nil).AddRtAttr(promoteSetting, nl.Uint32Attr(1))
	if err := c.request(unix.RTM_SETLINK, 0, nil, info, spec); err != nil {
		return fmt.Errorf("turn on promote_secondaries: %w", err)
	}
	return nil
}
