package heartbeat

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"baton/internal/hostnet"
)

// Hints help to choose the address at which the other nodes can reach this one.
type Hints struct {
	Endpoints  []string     // etcd's, as URLs
	Interfaces []string     // the floating addresses'; an empty name stands for all
	Floating   []netip.Addr // never chosen, since they move
	// Host and Port are heartbeat.advertise, which leaves nothing to choose. Port 0 is the socket's own.
	Host string
	Port uint16
}

// Advertise returns the address to publish, or the zero value if the host has none yet.
// It prefers the one that leads to etcd, since every node is on that network. It sends nothing but DNS queries.
func (s *Socket) Advertise(ctx context.Context, hints Hints) netip.AddrPort {
	bound := s.Address()
	if !bound.Addr().IsUnspecified() && hints.Host == "" {
		return bound
	}
	if a := Locate(ctx, hints); a.IsValid() {
		return netip.AddrPortFrom(a, cmp.Or(hints.Port, bound.Port()))
	}
	return netip.AddrPort{}
}

// Locate is Advertise for a node that is bound to no one address.
func Locate(ctx context.Context, hints Hints) netip.Addr {
	if hints.Host != "" {
		found := slices.DeleteFunc(hostnet.Lookup(ctx, hints.Host), func(a netip.Addr) bool { return slices.Contains(hints.Floating, a) })
		return append(found, netip.Addr{})[0]
	}
	usable := func(a netip.Addr) bool { return a.IsGlobalUnicast() && !slices.Contains(hints.Floating, a) }
	for _, endpoint := range hints.Endpoints {
		if a := sourceToward(ctx, endpoint); usable(a) {
			return a
		}
	}
	for _, name := range hints.Interfaces {
		candidates := interfaceAddresses(name)
		if i := slices.IndexFunc(candidates, usable); i >= 0 {
			return candidates[i]
		}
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
