package hostnet

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// NotReadyError is a fault that the host may yet mend, such as an interface that has no address so far.
type NotReadyError struct{ Why string }

func (e *NotReadyError) Error() string { return e.Why }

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
func Resolve[A ~fields](given []A) ([]Placement, error) {
	addrs := Convert[Address](given)
	if len(addrs) == 0 {
		return nil, nil
	}
	conn, err := Dial()
	if err != nil {
		return nil, err
	}
	defer conn.Close()

	r := resolver{conn: conn}
	if r.links, err = conn.Links(); err != nil {
		return nil, &NotReadyError{err.Error()}
	}
	if r.View, err = conn.Look(addrs); err != nil {
		return nil, &NotReadyError{err.Error()}
	}
	var resolved []Placement
	var notReady error
	routes := sync.OnceValues(conn.Routes)
	for i, a := range addrs {
		if slices.Contains(IPs(addrs[:i]), a.Prefix.Addr()) {
			return nil, fmt.Errorf("%s is listed twice in vip.addresses; remove one", a.Prefix.Addr())
		}
		s := r.choose(a, r.site(a, 0).Link.Index)
		if err := r.refuse(s); err != nil {
			return nil, err
		}
		notReady = cmp.Or(notReady, r.ready(s))
		a.Interface = s.Link.Name
		resolved = append(resolved, Placement{Address: a, Down: s.Link.Trouble(), Blind: s.Link.Blind, Warning: cmp.Or(s.namesNetwork(), NoRouteBack(s, routes))})
	}
	if notReady != nil {
		return nil, notReady
	}
	return resolved, nil
}

type resolver struct {
	View
	conn  *Conn
	links []Link
}

// refuse fails if the address must not float on this host.
func (r *resolver) refuse(s Site) error {
	ip := s.IP()
	unicast := ip.IsGlobalUnicast() || ip.IsLinkLocalUnicast() || ip.IsLoopback()
	if !s.Prefix.IsValid() || ip.Is4In6() || !unicast {
		return fmt.Errorf("%s cannot be a floating address; give an IPv4 or IPv6 unicast address", s.Prefix)
	}
	if s.subnetReservesEnds() && !s.subnet.Contains(ip.Next()) {
		return fmt.Errorf("%s is the broadcast address of %s on %s; choose a free address of that network", ip, s.subnet, s.Link.Name)
	}
	for _, k := range r.Present[ip] {
		if k.Marked {
			continue
		}
		if err := r.refuseOwn(k); err != nil {
			return err
		}
		if s.Link.Index != 0 && k.Index != s.Link.Index {
			return fmt.Errorf("%s belongs on %s, but this host has it on %s, where it would answer even on a standby; "+
				"choose an unused address, or run: ip address del %s dev %[3]s", ip, s.Link.Name, r.name(k.Index), k.Prefix)
		}
	}
	return nil
}

// subnetReservesEnds says whether the first and last address of the host's subnet are out of bounds. They are not
// for a floating address with a prefix of its own, nor on a link with no neighbours.
func (s Site) subnetReservesEnds() bool {
	return s.IP().Is4() && s.Prefix.IsSingleIP() && s.subnet.IsValid() && s.subnet.Bits() < 31 && !s.Link.Blind
}

func (s Site) namesNetwork() string {
	if !s.subnetReservesEnds() || s.subnet.Addr() != s.IP() {
		return ""
	}
	return fmt.Sprintf("%s is the network address of %s on %s, which many clients cannot reach; choose a free address of that network", s.IP(), s.subnet, s.Link.Name)
}

// ready fails if the host has no place for the address as yet.
func (r *resolver) ready(s Site) error {
	switch {
	case s.unplaced != "":
		return &NotReadyError{s.unplaced + "; correct the address, or set vip.interface to one of: " + r.describeLinks()}
	case s.Link.Index == 0:
		return &NotReadyError{fmt.Sprintf("there is no interface %q for %s; correct vip.interface, or the address's own interface, to one of: %s", s.Link.Name, s.IP(), r.describeLinks())}
	case s.Unfit() != "":
		return &NotReadyError{s.Unfit()}
	}
	return nil
}

// refuseOwn fails if the host depends on k, which has a floating IP but was not added by baton.
func (r *resolver) refuseOwn(k KernelAddr) error {
	ip, own := k.Prefix.Addr(), r.subnets(k.Index)
	hasSibling := slices.ContainsFunc(own, func(p netip.Prefix) bool { return sameKind(p.Addr(), ip) })
	inSubnet := slices.ContainsFunc(own, func(p netip.Prefix) bool { return p.Contains(ip) })
	var why string
	switch {
	case !hasSibling:
		why = "the interface has no other"
	case k.leadsSubnet(), ip.Is6() && !k.Prefix.IsSingleIP() && !inSubnet:
		why = "it is the primary address of " + k.Prefix.Masked().String()
	default:
		routes, err := r.conn.Routes()
		if !slices.ContainsFunc(routes, func(rt Route) bool { return rt.source == ip }) {
			return err
		}
		why = "a route has it as its source"
	}
	return fmt.Errorf("%s is this host's own address on %s (%s), and a standby would have to remove it; "+
		"choose an unused address, or if it is meant to float, run: ip address del %s dev %[2]s", ip, r.name(k.Index), why, k.Prefix)
}

// subnets returns the host's own addresses on a link. Floating ones come and go, so they do not count.
func (r *resolver) subnets(index int) []netip.Prefix {
	var own []netip.Prefix
	for _, k := range r.own {
		if k.Index == index {
			own = append(own, k.Prefix)
		}
	}
	return own
}

func (r *resolver) name(index int) string {
	for _, l := range r.links {
		if l.Index == index {
			return l.Name
		}
	}
	return fmt.Sprintf("interface %d", index)
}

func (r *resolver) describeLinks() string {
	const most = 20 // a container host has hundreds
	var parts []string
	for _, l := range r.links[:min(len(r.links), most)] {
		var subnets []string
		for _, p := range r.subnets(l.Index) {
			subnets = append(subnets, p.Masked().String())
		}
		parts = append(parts, fmt.Sprintf("%s (%s)", l.Name, cmp.Or(strings.Join(slices.Compact(subnets), ", "), "no address")))
	}
	if len(r.links) > most {
		parts = append(parts, fmt.Sprintf("and %d more", len(r.links)-most))
	}
	return strings.Join(parts, ", ")
}

// Pinned returns the addresses with baton's mark and no lifetime that may be the service's: those added for it or for
// no known owner, and those that are where one of its own belongs, as after a change of its name. It needs no privileges.
func Pinned(addrs []Address, owner uint8) ([]Address, error) {
	conn, err := Dial()
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	present, err := conn.Addresses()
	if err != nil {
		return nil, err
	}
	present = slices.DeleteFunc(present, func(k KernelAddr) bool { return !k.Marked || !k.Permanent })
	if len(present) == 0 {
		return nil, nil
	}
	v, err := conn.Look(addrs)
	if err != nil {
		return nil, err
	}
	var pinned []Address
	for _, k := range present {
		inOurPlace := slices.ContainsFunc(addrs, func(a Address) bool {
			return a.Prefix.Addr() == k.Prefix.Addr() && v.choose(a, k.Index).Link.Index == k.Index
		})
		if !k.AddedBy(owner) && !inOurPlace {
			continue
		}
		if err := v.readLink(conn, Link{Index: k.Index}); err != nil {
			return nil, err
		}
		pinned = append(pinned, Address{Prefix: k.Prefix, Interface: v.byIndex[k.Index].Name, Owner: owner})
	}
	return pinned, nil
}

// CheckPrivileges fails unless this process may change addresses and send ARP. It changes nothing.
func CheckPrivileges() error {
	conn, err := Dial()
	if err != nil {
		return err
	}
	defer conn.Close()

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
