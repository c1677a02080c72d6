package vip

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// mostRoutes is how many routes a Manager keeps to put back.
const mostRoutes = 256

// route is a unicast route in any table.
type route struct {
	to              netip.Prefix
	source, gateway netip.Addr
	index           int // 0 if it has several next hops
	table, metric   uint32
	// byHand is set if a command added it. The kernel and routing daemons look after their own.
	byHand bool
}

func parseRoute(data []byte) (route, bool) {
	if len(data) < unix.SizeofRtMsg {
		return route{}, false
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
	r := route{
		to:     netip.PrefixFrom(to, int(info.Dst_len)),
		index:  int(number(attribute(attrs, unix.RTA_OIF))),
		table:  number(attribute(attrs, unix.RTA_TABLE)),
		metric: number(attribute(attrs, unix.RTA_PRIORITY)),
		byHand: info.Protocol == unix.RTPROT_BOOT || info.Protocol == unix.RTPROT_STATIC,
	}
	r.source, _ = netip.AddrFromSlice(attribute(attrs, unix.RTA_PREFSRC))
	r.gateway, _ = netip.AddrFromSlice(attribute(attrs, unix.RTA_GATEWAY))
	return r, info.Type == unix.RTN_UNICAST && r.to.IsValid()
}

// uses says whether the route has the address as its source, or a gateway in its subnet.
func (r route) uses(p netip.Prefix) bool { return r.source == p.Addr() || p.Contains(r.gateway) }

// dependsOn says whether the kernel removes the route along with the address. It does that for IPv4 only.
func (r route) dependsOn(s site) bool {
	return s.ip().Is4() && (r.source == s.ip() || s.prefix.Contains(r.gateway) && !s.subnet.Contains(r.gateway))
}

func (c *routeConn) routes() ([]route, error) {
	routes, err := dump(c, unix.RTM_GETROUTE, &nl.RtMsg{}, parseRoute)
	if err != nil && !errors.Is(err, errDumpInterrupted) {
		return nil, fmt.Errorf("list the routes: %w", err)
	}
	return routes, nil
}

// needsRouteBack says whether neither the address nor the host brings a subnet through which to answer clients.
func (s site) needsRouteBack() bool {
	return s.link.index != 0 && !s.link.blind && !s.subnet.IsValid() && !sharesSubnet(s.prefix)
}

// noRouteBack warns of an address whose interface has no route to its clients, or is empty.
func noRouteBack(s site, list func() ([]route, error)) string {
	if !s.needsRouteBack() || !s.link.enabled {
		return ""
	}
	routes, err := list()
	leadsBack := func(r route) bool {
		onLink := r.index == s.link.index || r.index == 0
		return onLink && (r.to.Contains(s.ip()) || r.gateway.IsValid() && r.to.Addr().Is4() == s.ip().Is4())
	}
	if err != nil || slices.ContainsFunc(routes, leadsBack) {
		return ""
	}
	mend := "give " + s.link.name + " an address or a route in their subnet"
	if s.ip().Is4() {
		mend = "write the address with its prefix length, such as " + s.ip().String() + "/24, or " + mend
	}
	return fmt.Sprintf("%s has no route back to the clients of %s, so they may get no answer; %s", s.link.name, s.ip(), mend)
}

// routeKeeper has the routes that were added on top of the held addresses, as by a hook.
type routeKeeper struct {
	kept     []keptRoute
	warnings []string // of addresses with no route back
}

type keptRoute struct {
	route
	message rawMessage
	// doubted is set from when the kernel may have removed the route until it is known to be back.
	doubted bool
	failure error
}

// doubt follows the loss of an address or a link, whose routes the kernel removes, mostly with no event.
func (k *routeKeeper) doubt() {
	for i := range k.kept {
		k.kept[i].doubted = true
	}
}

func (k *routeKeeper) inDoubt() bool {
	return slices.ContainsFunc(k.kept, func(r keptRoute) bool { return r.doubted })
}

func (k *routeKeeper) losses() []string {
	if i := slices.IndexFunc(k.kept, func(r keptRoute) bool { return r.failure != nil }); i >= 0 {
		return []string{fmt.Sprintf("the route to %s was lost with the floating address, and cannot be put back (%v); add it by hand", k.kept[i].to, k.kept[i].failure)}
	}
	return nil
}

// observeRoute handles a kernel event about a route. Such events follow that of the address that caused them.
func (m *Manager) observeRoute(r route, message []byte, deleted bool) {
	m.mu.Lock()
	defer m.unlock()
	k := &m.routes
	k.kept = slices.DeleteFunc(k.kept, func(old keptRoute) bool {
		same := old.to == r.to && old.table == r.table && old.metric == r.metric
		return same && (!deleted || !old.doubted)
	})
	if !deleted && m.mayServe() && len(k.kept) < mostRoutes && slices.ContainsFunc(m.sites, r.dependsOn) {
		kept := keptRoute{route: r, message: slices.Clone(message)}
		nl.DeserializeRtMsg(kept.message).Flags &= unix.RTNH_F_ONLINK // the others are states, which a request may not have
		k.kept = append(k.kept, kept)
	}
}

// adoptRoutes finds the routes that were added while a predecessor held the addresses.
func (m *Manager) adoptRoutes() {
	m.mu.Lock()
	sites := m.sites
	m.mu.Unlock()
	var found []keptRoute
	// Without the list, the routes merely are not put back.
	_ = m.host.tables.request(unix.RTM_GETROUTE, unix.NLM_F_DUMP, func(reply syscall.NetlinkMessage) {
		if r, ok := parseRoute(reply.Data); ok && r.byHand && len(found) < mostRoutes && slices.ContainsFunc(sites, r.dependsOn) {
			found = append(found, keptRoute{route: r, message: slices.Clone(reply.Data)})
		}
	}, &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET}})
	for _, r := range found {
		m.observeRoute(r.route, r.message, false)
	}
}

// mendRoutes follows each time that the addresses are put on.
func (m *Manager) mendRoutes() {
	for _, s := range m.sites {
		if s.routeless() {
			m.host.conn.deleteBroadcastRoute(s)
		}
	}
	k := &m.routes
	k.kept = slices.DeleteFunc(k.kept, func(r keptRoute) bool {
		return !slices.ContainsFunc(m.addrs, func(a Address) bool { return r.uses(a.Prefix) })
	})
	for i := range k.kept {
		r := &k.kept[i]
		if !r.doubted {
			continue
		}
		err := m.host.conn.request(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_EXCL, nil, r.message)
		if err == nil {
			m.log(slog.LevelWarn, "put back a route that was lost with a floating address", slog.String("to", r.to.String()))
		} else if errors.Is(err, unix.EEXIST) {
			err = nil
		}
		r.doubted, r.failure = err != nil, err
	}
}

// deleteBroadcastRoute frees the last address of the prefix, which in the host's subnet may be a neighbour's.
// The kernel adds that route even with no prefix route.
func (c *routeConn) deleteBroadcastRoute(s site) {
	last := s.ip().As4()
	for bit := s.prefix.Bits(); bit < 32; bit++ {
		last[bit/8] |= 0x80 >> (bit % 8)
	}
	info := &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET, Dst_len: 32, Table: unix.RT_TABLE_LOCAL, Scope: unix.RT_SCOPE_NOWHERE, Type: unix.RTN_BROADCAST}}
	// Mostly it is gone already.
	_ = c.request(unix.RTM_DELROUTE, 0, nil, info, nl.NewRtAttr(unix.RTA_DST, last[:]), nl.NewRtAttr(unix.RTA_PREFSRC, s.ip().AsSlice()))
}

// checkRoutesBack holds no lock while it reads the routes, of which a router has a million.
func (m *Manager) checkRoutesBack(routes func() ([]route, error)) {
	m.mu.Lock()
	sites := m.sites
	m.mu.Unlock()
	var warnings []string
	for _, s := range sites {
		if warning := noRouteBack(s, routes); warning != "" {
			warnings = append(warnings, warning)
		}
	}
	m.mu.Lock()
	defer m.unlock()
	if slices.Equal(sites, m.sites) {
		m.routes.warnings = warnings
	}
}
