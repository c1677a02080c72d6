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
	"sync"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Config names the floating addresses of one service.
type Config struct {
	Addresses []netip.Prefix
	// Interface carries all the addresses. If empty, each goes where its subnet is.
	Interface string
	Owner     Owner
}

// List returns the addresses as configured.
func (c Config) List() (addrs []Address) {
	for _, prefix := range c.Addresses {
		addrs = append(addrs, Address{Prefix: prefix, Interface: c.Interface, Owner: c.Owner})
	}
	return addrs
}

// NotReadyError is a fault that the host may yet mend, such as an interface that has no address so far.
type NotReadyError struct{ Why string }

func (e *NotReadyError) Error() string { return e.Why }

// Address is a floating address with the interface that carries it.
// With no Interface, it goes wherever its subnet is at the time.
type Address struct {
	Prefix    netip.Prefix `json:"prefix"`
	Interface string       `json:"interface"`
	Owner     Owner        `json:"owner,omitempty"`
}

func (a Address) String() string {
	if a.Interface == "" {
		return a.Prefix.String()
	}
	return a.Prefix.String() + " on " + a.Interface
}

// Placement is what Resolve finds out about one address.
type Placement struct {
	Address
	// Down says why the interface carries nothing just now, or is empty.
	Down string
	// Blind is set if the interface has no neighbours to ask or to tell, as lo has none.
	Blind bool
	// Warning says why clients may get no answer, or is empty.
	Warning string
}

// Resolve finds the interface of every address. It changes nothing and needs no privileges.
// The error is a NotReadyError only if nothing is wrong with the settings themselves.
func Resolve(cfg Config) ([]Placement, error) {
	if len(cfg.Addresses) == 0 {
		return nil, nil
	}
	conn, err := dialRoute()
	if err != nil {
		return nil, err
	}
	defer conn.close()

	r := resolver{conn: conn}
	if r.links, err = conn.links(); err != nil {
		return nil, &NotReadyError{err.Error()}
	}
	if r.view, err = conn.look(cfg.List()); err != nil {
		return nil, &NotReadyError{err.Error()}
	}
	var resolved []Placement
	var notReady error
	routes := sync.OnceValues(conn.routes)
	for i, a := range cfg.List() {
		if slices.ContainsFunc(cfg.Addresses[:i], func(p netip.Prefix) bool { return p.Addr() == a.Prefix.Addr() }) {
			return nil, fmt.Errorf("%s is listed twice in vip.addresses; remove one", a.Prefix.Addr())
		}
		s := r.choose(a, r.site(a, 0).link.index)
		if err := r.refuse(s); err != nil {
			return nil, err
		}
		if notReady == nil {
			notReady = r.ready(s)
		}
		a.Interface = s.link.name
		resolved = append(resolved, Placement{Address: a, Down: s.link.trouble(), Blind: s.link.blind, Warning: noRouteBack(s, routes)})
	}
	if notReady != nil {
		return nil, notReady
	}
	return resolved, nil
}

type resolver struct {
	view
	conn  *routeConn
	links []link
}

// refuse fails if the address must not float on this host.
func (r *resolver) refuse(s site) error {
	ip := s.ip()
	unicast := ip.IsGlobalUnicast() || ip.IsLinkLocalUnicast() || ip.IsLoopback()
	if !s.prefix.IsValid() || ip.Is4In6() || !unicast {
		return fmt.Errorf("%s cannot be a floating address; give an IPv4 or IPv6 unicast address", s.prefix)
	}
	for _, k := range r.present[ip] {
		if k.marked {
			continue
		}
		if err := r.refuseOwn(k); err != nil {
			return err
		}
		if s.link.index != 0 && k.index != s.link.index {
			return fmt.Errorf("%s belongs on %s, but this host has it on %s, where it would answer even on a standby; "+
				"choose an unused address, or run: ip address del %s dev %[3]s", ip, s.link.name, r.name(k.index), k.prefix)
		}
	}
	return nil
}

// ready fails if the host has no place for the address as yet.
func (r *resolver) ready(s site) error {
	switch {
	case s.unplaced != "":
		return &NotReadyError{s.unplaced + "; correct the address, or set vip.interface to one of: " + r.describe(r.links)}
	case s.link.index == 0:
		return &NotReadyError{fmt.Sprintf("there is no interface %q; set vip.interface to one of: %s", s.link.name, r.describe(r.links))}
	case s.unfit() != "":
		return &NotReadyError{s.unfit()}
	}
	return nil
}

// refuseOwn fails if the host depends on k, which has a floating IP but was not added by baton.
func (r *resolver) refuseOwn(k kernelAddr) error {
	ip := k.prefix.Addr()
	hasSibling := slices.ContainsFunc(r.subnets(k.index), func(p netip.Prefix) bool { return sameKind(p.Addr(), ip) })
	var why string
	switch {
	case !hasSibling:
		why = "the interface has no other"
	case k.leadsSubnet(), ip.Is6() && !k.prefix.IsSingleIP() && !r.inSubnet(k.index, ip):
		why = "it is the primary address of " + k.prefix.Masked().String()
	default:
		routes, err := r.conn.routes()
		if !slices.ContainsFunc(routes, func(rt route) bool { return rt.source == ip }) {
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
	for _, k := range r.own {
		if k.index == index {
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
