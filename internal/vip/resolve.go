// Package vip keeps floating addresses on or off a host, announces them, probes for them and
// reports the state of their links. It decides nothing: its caller says what is wanted.
//
// An address belongs to baton if it has a configured IP and is on the configured interface,
// whatever its prefix length and whoever added it, because it answers for that IP either way.
// Resolve refuses a configuration under which that would cover one of the host's own addresses.
package vip

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Config names the floating addresses of one service.
type Config struct {
	Addresses []netip.Prefix
	// Interface carries all the addresses. If empty, each goes where its subnet is.
	Interface string
}

// Address is a floating address with the interface that carries it.
type Address struct {
	Prefix    netip.Prefix `json:"prefix"`
	Interface string       `json:"interface"`
}

func (a Address) String() string { return a.Prefix.String() + " on " + a.Interface }

// Resolve finds the interface of every address. It changes nothing and needs no privileges.
func Resolve(cfg Config) ([]Address, error) {
	if len(cfg.Addresses) == 0 {
		return nil, nil
	}
	conn, err := dialRoute()
	if err != nil {
		return nil, err
	}
	defer conn.close()

	r := resolver{cfg: cfg, conn: conn}
	if r.links, err = conn.links(); err != nil {
		return nil, err
	}
	if r.present, err = conn.addresses(); err != nil {
		return nil, err
	}
	resolved := make([]Address, 0, len(cfg.Addresses))
	for _, prefix := range cfg.Addresses {
		if slices.ContainsFunc(resolved, func(a Address) bool { return a.Prefix.Addr() == prefix.Addr() }) {
			return nil, fmt.Errorf("%s is listed twice in vip.addresses; remove one", prefix.Addr())
		}
		name, err := r.place(prefix)
		if err != nil {
			return nil, err
		}
		resolved = append(resolved, Address{Prefix: prefix, Interface: name})
	}
	return resolved, nil
}

type resolver struct {
	cfg     Config
	conn    *routeConn
	links   []link
	present []kernelAddr
}

// place returns the name of the interface for prefix.
func (r *resolver) place(prefix netip.Prefix) (string, error) {
	ip := prefix.Addr()
	unicast := ip.IsGlobalUnicast() || ip.IsLinkLocalUnicast() || ip.IsLoopback()
	if !prefix.IsValid() || ip.Is4In6() || !unicast {
		return "", fmt.Errorf("%s cannot be a floating address; give an IPv4 or IPv6 unicast address", prefix)
	}
	var copies []kernelAddr
	for _, k := range r.present {
		if k.prefix.Addr() != ip || k.marked {
			continue
		}
		if err := r.refuseOwn(k); err != nil {
			return "", err
		}
		copies = append(copies, k)
	}
	chosen, err := r.choose(ip)
	if err != nil {
		return "", err
	}
	for _, k := range copies {
		if k.index != chosen.index {
			return "", fmt.Errorf("%s belongs on %s, but this host has it on %s, where it would answer even on a standby; "+
				"choose an unused address, or run: ip address del %s dev %[3]s", ip, chosen.name, r.name(k.index), k.prefix)
		}
	}
	return chosen.name, nil
}

func (r *resolver) choose(ip netip.Addr) (link, error) {
	if r.cfg.Interface != "" {
		for _, l := range r.links {
			if l.name == r.cfg.Interface {
				return l, nil
			}
		}
		return link{}, fmt.Errorf("there is no interface %q; set vip.interface to one of: %s", r.cfg.Interface, r.describe(r.links))
	}
	var holding []link
	for _, l := range r.links {
		if r.inSubnet(l.index, ip) {
			holding = append(holding, l)
		}
	}
	switch len(holding) {
	case 1:
		return holding[0], nil
	case 0:
		return link{}, fmt.Errorf("no interface has a subnet that holds %s; correct the address, or set vip.interface to one of: %s",
			ip, r.describe(r.links))
	default:
		return link{}, fmt.Errorf("several interfaces have a subnet that holds %s; set vip.interface to one of: %s", ip, r.describe(holding))
	}
}

// refuseOwn fails if the host depends on k, which has a floating IP but was not added by baton.
func (r *resolver) refuseOwn(k kernelAddr) error {
	ip := k.prefix.Addr()
	hasSibling := slices.ContainsFunc(r.subnets(k.index), func(p netip.Prefix) bool {
		return p.Addr().Is4() == ip.Is4() && p.Addr().IsLinkLocalUnicast() == ip.IsLinkLocalUnicast()
	})
	var why string
	switch {
	case !hasSibling:
		why = "the interface has no other"
	case k.leadsSubnet(), ip.Is6() && !k.prefix.IsSingleIP() && !r.inSubnet(k.index, ip):
		why = "it is the primary address of " + k.prefix.Masked().String()
	default:
		used, err := r.conn.isRouteSource(ip)
		if err != nil || !used {
			return err
		}
		why = "a route has it as its source"
	}
	return fmt.Errorf("%s is this host's own address on %s (%s), and a standby would have to remove it; "+
		"choose an unused address, or if it is meant to float, run: ip address del %s dev %[2]s", ip, r.name(k.index), why, k.prefix)
}

// subnets returns the host's own addresses on a link. Floating ones come and go, so they do not count.
func (r *resolver) subnets(index int) []netip.Prefix {
	var own []netip.Prefix
	for _, k := range r.present {
		floating := k.marked || slices.ContainsFunc(r.cfg.Addresses, func(p netip.Prefix) bool { return p.Addr() == k.prefix.Addr() })
		if k.index == index && !floating {
			own = append(own, k.prefix)
		}
	}
	return own
}

func (r *resolver) inSubnet(index int, ip netip.Addr) bool {
	return slices.ContainsFunc(r.subnets(index), func(p netip.Prefix) bool { return p.Contains(ip) })
}

func (r *resolver) name(index int) string {
	for _, l := range r.links {
		if l.index == index {
			return l.name
		}
	}
	return fmt.Sprintf("interface %d", index)
}

func (r *resolver) describe(links []link) string {
	const most = 20 // a container host has hundreds
	var parts []string
	for _, l := range links[:min(len(links), most)] {
		var subnets []string
		for _, p := range r.subnets(l.index) {
			subnets = append(subnets, p.Masked().String())
		}
		if subnets == nil {
			subnets = []string{"no address"}
		}
		parts = append(parts, fmt.Sprintf("%s (%s)", l.name, strings.Join(slices.Compact(subnets), ", ")))
	}
	if len(links) > most {
		parts = append(parts, fmt.Sprintf("and %d more", len(links)-most))
	}
	return strings.Join(parts, ", ")
}

// CheckPrivileges fails unless this process may change addresses and send ARP. It changes nothing.
func CheckPrivileges() error {
	conn, err := dialRoute()
	if err != nil {
		return err
	}
	defer conn.close()

	// Only the kernel knows whether a capability counts in this network namespace, so ask it with
	// requests that are invalid: it checks the privilege before the arguments.
	var missing []string
	if err := conn.request(unix.RTM_DELADDR, 0, nil, nl.NewIfAddrmsg(unix.AF_INET)); errors.Is(err, unix.EPERM) {
		missing = append(missing, "CAP_NET_ADMIN (to add and remove them)")
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	switch {
	case err == nil:
		_ = unix.Close(fd)
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EACCES):
		missing = append(missing, "CAP_NET_RAW (to announce and probe for them)")
	case errors.Is(err, unix.EAFNOSUPPORT):
		return errors.New("floating addresses need packet sockets, which are not available; under systemd, add AF_PACKET to RestrictAddressFamilies")
	}
	if missing == nil {
		return nil
	}
	return fmt.Errorf("floating addresses need %s; run baton as root, or grant that with AmbientCapabilities= in the systemd unit, "+
		"--cap-add for a container, or: setcap cap_net_admin,cap_net_raw+ep /path/to/baton", strings.Join(missing, " and "))
}
