package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Route is a unicast route in any table.
type Route struct {
	To              netip.Prefix
	source, gateway netip.Addr
	index           int // 0 if it has several next hops
	Table, Metric   uint32
	// ByHand is set if a command added it. The kernel and routing daemons look after their own.
	ByHand bool
}

// ParseRoute reads the body of a route message. It is false for any but a unicast route.
func ParseRoute(data []byte) (Route, bool) {
	if len(data) < unix.SizeofRtMsg {
		return Route{}, false
	}
	info, attrs := nl.DeserializeRtMsg(data), data[unix.SizeofRtMsg:]
	to, ok := netip.AddrFromSlice(attribute(attrs, unix.RTA_DST))
	switch {
	case ok:
	case info.Family == unix.AF_INET:
		to = netip.IPv4Unspecified()
	case info.Family == unix.AF_INET6:
		to = netip.IPv6Unspecified()
	}
	r := Route{
		To:     netip.PrefixFrom(to, int(info.Dst_len)),
		index:  int(number(attribute(attrs, unix.RTA_OIF))),
		Table:  number(attribute(attrs, unix.RTA_TABLE)),
		Metric: number(attribute(attrs, unix.RTA_PRIORITY)),
		ByHand: info.Protocol == unix.RTPROT_BOOT || info.Protocol == unix.RTPROT_STATIC,
	}
	r.source, _ = netip.AddrFromSlice(attribute(attrs, unix.RTA_PREFSRC))
	r.gateway, _ = netip.AddrFromSlice(attribute(attrs, unix.RTA_GATEWAY))
	return r, info.Type == unix.RTN_UNICAST && r.To.IsValid()
}

// Uses says whether the route has the address as its source, or a gateway in its subnet.
func (r Route) Uses(p netip.Prefix) bool { return r.source == p.Addr() || p.Contains(r.gateway) }

// DependsOn says whether the kernel removes the route along with the address. It does that for IPv4 only.
func (r Route) DependsOn(s Site) bool {
	return s.IP().Is4() && (r.source == s.IP() || s.Prefix.Contains(r.gateway) && !s.subnet.Contains(r.gateway))
}

// Routes lists the routes of every table. If they keep changing, some may be missing.
func (c *Conn) Routes() ([]Route, error) {
	routes, err := dump(c, unix.RTM_GETROUTE, &nl.RtMsg{}, ParseRoute)
	if err != nil && !errors.Is(err, errDumpInterrupted) {
		return nil, fmt.Errorf("list the routes: %w", err)
	}
	return routes, nil
}

// VisitRoutes passes each IPv4 route to visit, which must not keep the message.
func (c *Conn) VisitRoutes(visit func(r Route, message []byte)) error {
	return c.request(unix.RTM_GETROUTE, unix.NLM_F_DUMP, func(reply syscall.NetlinkMessage) {
		if r, ok := ParseRoute(reply.Data); ok {
			visit(r, reply.Data)
		}
	}, &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET}})
}

// AddRoute adds the route that the kernel once described with message, whose flags it changes.
func (c *Conn) AddRoute(message []byte) error {
	nl.DeserializeRtMsg(message).Flags &= unix.RTNH_F_ONLINK // the others are states, which a request may not have
	return c.request(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_EXCL, nil, rawMessage(message))
}

// NeedsRouteBack says whether neither the address nor the host brings a subnet through which to answer clients.
func (s Site) NeedsRouteBack() bool {
	return s.Link.Index != 0 && !s.Link.Blind && !s.subnet.IsValid() && !SharesSubnet(s.Prefix)
}

// NoRouteBack warns of an address whose interface has no route to its clients, or is empty.
func NoRouteBack(s Site, list func() ([]Route, error)) string {
	if !s.NeedsRouteBack() || !s.Link.Enabled {
		return ""
	}
	routes, err := list()
	leadsBack := func(r Route) bool {
		onLink := r.index == s.Link.Index || r.index == 0
		return onLink && (r.To.Contains(s.IP()) || r.gateway.IsValid() && r.To.Addr().Is4() == s.IP().Is4())
	}
	if err != nil || slices.ContainsFunc(routes, leadsBack) {
		return ""
	}
	mend := "give " + s.Link.Name + " an address or a route in their subnet"
	if s.IP().Is4() {
		mend = "write the address with its prefix length, such as " + s.IP().String() + "/24, or " + mend
	}
	return fmt.Sprintf("%s has no route back to the clients of %s, so they may get no answer; %s", s.Link.Name, s.IP(), mend)
}

// DeleteBroadcastRoute frees the last address of the prefix, which in the host's subnet may be a neighbour's.
// The kernel adds that route even with no prefix route.
func (c *Conn) DeleteBroadcastRoute(s Site) {
	last := s.IP().As4()
	for bit := s.Prefix.Bits(); bit < 32; bit++ {
		last[bit/8] |= 0x80 >> (bit % 8)
	}
	info := &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET, Dst_len: 32, Table: unix.RT_TABLE_LOCAL, Scope: unix.RT_SCOPE_NOWHERE, Type: unix.RTN_BROADCAST}}
	// Mostly it is gone already.
	_ = c.request(unix.RTM_DELROUTE, 0, nil, info, nl.NewRtAttr(unix.RTA_DST, last[:]), nl.NewRtAttr(unix.RTA_PREFSRC, s.IP().AsSlice()))
}
