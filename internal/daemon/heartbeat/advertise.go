package heartbeat

import (
	"context"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"time"
)

// Hints help to choose the address at which the other nodes can reach this one.
type Hints struct {
	Endpoints []string     // etcd's, as URLs
	Interface string       // the floating addresses', if any
	Floating  []netip.Addr // never chosen, since they move
}

// Advertise returns the address to publish, or the zero value if the host has none yet.
// It prefers the one that leads to etcd, since every node is on that network. It sends nothing but DNS queries.
func (s *Socket) Advertise(ctx context.Context, hints Hints) netip.AddrPort {
	bound := s.Address()
	if !bound.Addr().IsUnspecified() {
		return bound
	}
	if a := Locate(ctx, hints); a.IsValid() {
		return netip.AddrPortFrom(a, bound.Port())
	}
	return netip.AddrPort{}
}

// Locate is Advertise for a node that is bound to no one address.
func Locate(ctx context.Context, hints Hints) netip.Addr {
	usable := func(a netip.Addr) bool { return a.IsGlobalUnicast() && !slices.Contains(hints.Floating, a) }
	for _, endpoint := range hints.Endpoints {
		if a := sourceToward(ctx, endpoint); usable(a) {
			return a
		}
	}
	candidates := interfaceAddresses(hints.Interface)
	if i := slices.IndexFunc(candidates, usable); i >= 0 {
		return candidates[i]
	}
	return netip.Addr{}
}

func sourceToward(ctx context.Context, endpoint string) netip.Addr {
	u, err := url.Parse(endpoint)
	if err != nil {
		return netip.Addr{}
	}
	dialer := net.Dialer{Timeout: time.Second}
	conn, err := dialer.DialContext(ctx, "udp", u.Host) // only looks up the route
	if err != nil {
		return netip.Addr{}
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
}

// interfaceAddresses lists the addresses of one interface, or of all if name is empty.
func interfaceAddresses(name string) []netip.Addr {
	list := net.InterfaceAddrs
	if link, err := net.InterfaceByName(name); err == nil {
		list = link.Addrs
	}
	found, _ := list()
	var addresses []netip.Addr
	for _, a := range found {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil {
			addresses = append(addresses, prefix.Addr())
		}
	}
	return addresses
}
