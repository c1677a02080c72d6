package preflight

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"baton/internal/config"
	"baton/internal/hostnet"
	"baton/vip"
)

// lookupLimit bounds finding the route to one host, which may take a name server.
const lookupLimit = time.Second

// Floating returns the addresses that the node is to hold, as configured.
func Floating(cfg config.Config) []vip.Address {
	if cfg.WitnessOnly {
		return nil
	}
	return Configured(cfg)
}

// Configured returns what the settings say of the addresses, even on a witness.
func Configured(cfg config.Config) (addresses []vip.Address) {
	for _, prefix := range cfg.VIP.Addresses {
		place := cfg.VIP.PlaceOf(prefix.Addr())
		addresses = append(addresses, vip.Address{Prefix: prefix, Interface: place.Interface, Label: place.Label, Owner: hostnet.OwnerOf(cfg.Service)})
	}
	return addresses
}

// Pinned returns the addresses that an earlier baton may have pinned on this host for the service.
func Pinned(cfg config.Config) ([]vip.Address, error) {
	pinned, err := hostnet.Pinned(hostnet.Convert[hostnet.Address](Configured(cfg)), hostnet.OwnerOf(cfg.Service))
	return hostnet.Convert[vip.Address](pinned), err
}

func (c *checker) addresses() []hostnet.Placement {
	if len(c.cfg.VIP.Addresses) == 0 {
		return nil
	}
	placed, err := hostnet.Resolve(Floating(c.cfg))
	_, notReady := errors.AsType[*hostnet.NotReadyError](err)
	c.reportUnless(notReady, "vip.addresses", err)
	c.report("vip.addresses", hostnet.CheckPrivileges())
	return placed
}

// Gained fails if an address that is not among had could not be served at once.
func Gained(cfg config.Config, had []netip.Addr) error {
	placed, err := hostnet.Resolve(slices.DeleteFunc(Floating(cfg), func(a vip.Address) bool { return slices.Contains(had, a.Prefix.Addr()) }))
	for _, p := range placed {
		if p.Down != "" {
			return fmt.Errorf("%s cannot be added while %s; mend that, and try again", p.Prefix.Addr(), p.Down)
		}
	}
	return err
}

// Unreachable returns a problem for each listen address that this host does not have.
func Unreachable(cfg config.Config) (found config.Problems) {
	for _, l := range [...]struct{ key, address, hint string }{
		{"http.listen", cfg.HTTP.Listen, ""},
		{"heartbeat.listen", cfg.Heartbeat.Listen, ". Behind NAT, the outer address goes in heartbeat.advertise"},
	} {
		given, err := netip.ParseAddrPort(l.address)
		if ip := given.Addr(); err == nil && !ip.IsUnspecified() && !ip.IsLoopback() && !mayHave(net.InterfaceAddrs, ip) {
			found = append(found, cfg.Problem(l.key, "this host has no address %s, so nothing arrives there; give one of this host's own addresses, or :PORT%s", ip, l.hint))
		}
	}
	return found
}

// mayHave says whether any of ips is listed. A list that cannot be read gives no grounds for a complaint.
func mayHave(list func() ([]net.Addr, error), ips ...netip.Addr) bool {
	addresses, err := list()
	return err != nil || slices.ContainsFunc(addresses, func(a net.Addr) bool {
		prefix, err := netip.ParsePrefix(a.String())
		return err == nil && slices.ContainsFunc(ips, func(ip netip.Addr) bool { return prefix.Addr() == ip.Unmap().WithZone("") })
	})
}

// Warnings returns what is doubtful about this host, though Check passes.
func Warnings(cfg config.Config) (warnings []string) {
	placed, _ := hostnet.Resolve(Floating(cfg)) // Check reports that
	var interfaces []string
	for _, p := range placed {
		if p.Warning != "" {
			warnings = append(warnings, p.Warning)
		}
		if p.Down != "" && !slices.Contains(interfaces, p.Interface) {
			warnings = append(warnings, p.Down+", so this node cannot take the role")
		}
		if !p.Blind && !slices.Contains(interfaces, p.Interface) {
			interfaces = append(interfaces, p.Interface)
		}
	}
	unwatched, _ := Unwatched(context.Background(), cfg, interfaces)
	for _, p := range slices.Concat(Misnamed(context.Background(), cfg), missingPrograms(cfg), missingUnits(cfg)) {
		warnings = append(warnings, p.String())
	}
	return slices.Concat(warnings, unwatched, gateWarnings(cfg), embeddedWarnings(cfg), httpWarnings(cfg))
}

// Unwatched warns of each interface whose silent failure would move nothing, since neither etcd, nor the
// heartbeats, nor the health check go through it. known is false while the host has no route to etcd.
func Unwatched(ctx context.Context, cfg config.Config, interfaces []string) (warnings []string, known bool) {
	if len(interfaces) == 0 {
		return nil, true
	}
	var watched []netip.Addr // this host's addresses that carry such traffic
	for _, endpoint := range cfg.Etcd.Endpoints {
		if source, _, ok := route(ctx, endpoint); ok {
			known = true
			if !source.IsLoopback() {
				watched = append(watched, source)
			}
		}
	}
	if listen, err := netip.ParseAddrPort(cfg.Heartbeat.Listen); err == nil && listen.Addr().IsGlobalUnicast() {
		watched = append(watched, listen.Addr())
	}
	if len(watched) == 0 { // behind a local proxy, there is no telling
		return nil, known
	}
	words := slices.Concat(cfg.Health.CheckHealth.Argv, strings.Fields(cfg.Health.CheckHealth.Shell))
	for _, check := range cfg.Health.Active.Flatten() {
		targets := []string{"//" + check.TCP, check.HTTP}
		if check.Ping.IsValid() {
			targets = append(targets, "//"+netip.AddrPortFrom(check.Ping.WithZone(""), 0).String())
			words = append(words, check.Ping.Zone())
		}
		for _, target := range targets {
			if source, remote, ok := route(ctx, target); ok && source != remote {
				watched = append(watched, source)
			}
		}
		words = slices.Concat(words, check.Command.Argv, strings.Fields(check.Command.Shell))
	}
	for _, name := range interfaces {
		link, err := net.InterfaceByName(name) // a missing one is reported as such
		if err == nil && !slices.Contains(words, name) && !mayHave(link.Addrs, watched...) {
			warnings = append(warnings, fmt.Sprintf("nothing watches %s: if it stops forwarding and keeps its carrier, nobody is served and the role stays; "+
				"add `{ping: GATEWAY}` to health.active, with the address of a gateway on %[1]s", name))
		}
	}
	return warnings, known
}

// route returns the two ends of a connection to a URL's host. It sends nothing but DNS queries.
func route(ctx context.Context, target string) (source, remote netip.Addr, ok bool) {
	u, err := url.Parse(target)
	if err != nil || u.Hostname() == "" {
		return source, remote, false
	}
	conn, err := (&net.Dialer{Timeout: lookupLimit}).DialContext(ctx, "udp", net.JoinHostPort(u.Hostname(), "9"))
	if err != nil {
		return source, remote, false
	}
	defer conn.Close()
	ip := func(a net.Addr) netip.Addr { return a.(*net.UDPAddr).AddrPort().Addr().Unmap() }
	return ip(conn.LocalAddr()), ip(conn.RemoteAddr()), true
}
