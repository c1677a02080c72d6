package hostnet

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Site is where an address goes on the host as it is now.
type Site struct {
	Prefix netip.Prefix
	Owner  uint8
	Link   Link
	label  string
	// subnet is the host's own on that link that holds the address, if there is one.
	subnet netip.Prefix
	// unplaced says why no link could be chosen.
	unplaced string
	// WhyStays says why an address that is on stays where it is, and not where it belongs.
	WhyStays string
	// hostsOwn is the address as the host has it, if it has turned out to be the one that the host gets for itself.
	hostsOwn netip.Prefix
}

// IP returns the address without its prefix length.
func (s Site) IP() netip.Addr { return s.Prefix.Addr() }

func (s Site) String() string { return Address{Prefix: s.Prefix, Interface: s.Link.Name}.String() }

// Unfit says why the link could not carry the address even if it were up, or is empty.
func (s Site) Unfit() string {
	l := s.Link
	switch {
	case s.unplaced != "":
		return s.unplaced
	case l.Index == 0:
		return l.Trouble()
	case l.port:
		return "interface " + l.Name + " is a port of a bridge or bond, where it hears nothing; the address belongs on the bridge or bond itself"
	case s.IP().Is6() && !l.ipv6:
		return fmt.Sprintf("IPv6 is disabled on %s; set net.ipv6.conf.%[1]s.disable_ipv6=0", l.Name)
	case s.hostsOwn.IsValid():
		return fmt.Sprintf("%s is this host's own address on %s; choose an unused one for vip.addresses, "+
			"or if it is meant to float, run: ip address del %s dev %[2]s", s.IP(), l.Name, s.hostsOwn)
	}
	return ""
}

// Trouble says why the address cannot be served, or is empty.
func (s Site) Trouble() string { return cmp.Or(s.Unfit(), s.Link.Trouble()) }

// AwaitsLink says whether the address cannot be on until its link returns. A link that is down keeps IPv4 addresses only.
func (s Site) AwaitsLink() bool {
	return s.Link.Index == 0 || s.IP().Is6() && (!s.Link.Enabled || !s.Link.ipv6)
}

// Routeless says whether an IPv4 address must go without its prefix route, which would
// beat the host's own and make the address the source of the host's traffic.
func (s Site) Routeless() bool {
	return SharesSubnet(s.Prefix) && s.subnet.IsValid() && s.subnet.Bits() != s.Prefix.Bits()
}

// Sites places addrs. Where the host leaves a choice, those in before stay where they were.
func (v View) Sites(addrs []Address, before []Site) []Site {
	sites := make([]Site, len(addrs))
	former := func(a Address) Site {
		if i := slices.IndexFunc(before, func(s Site) bool { return s.Prefix == a.Prefix }); i >= 0 {
			return before[i]
		}
		return Site{}
	}
	for i, a := range addrs {
		was := former(a)
		sites[i] = v.site(a, was.Link.Index)
		if v.Partial && was.Link.Index != 0 && (sites[i].Link.Index == 0 || sites[i].Link == was.Link) {
			sites[i] = was // what is missing from the view may still be there
		}
	}
	// A link that goes down loses its IPv6 subnets, maybe for good. That must not keep it from serving the other addresses.
	for i, a := range addrs {
		index := former(a).Link.Index
		if sites[i].unplaced != "" && slices.ContainsFunc(sites, func(s Site) bool { return s.Link.Index == index && s.subnet.IsValid() }) {
			sites[i] = v.siteOn(a, v.byIndex[index])
		}
	}
	return sites
}

func (v View) site(a Address, formerLink int) Site {
	copies := v.Present[a.Prefix.Addr()]
	on := slices.IndexFunc(copies, func(k KernelAddr) bool { return k.AddedBy(a.Owner) })
	if on < 0 {
		return v.choose(a, formerLink)
	}
	s := v.choose(a, copies[on].Index)
	if s.Link.Index == copies[on].Index || s.Trouble() == "" {
		return s
	}
	// Moving it to a link that cannot serve would drop the service for nothing.
	stay := v.siteOn(a, v.byIndex[copies[on].Index])
	stay.WhyStays = s.Trouble()
	if !SharesSubnet(a.Prefix) {
		stay.unplaced = s.unplaced // the route to the clients went with the host's subnet
	}
	return stay
}

// choose returns where a belongs: on the interface that it names, or else where its subnet is.
func (v View) choose(a Address, preferredLink int) Site {
	if a.Interface != "" {
		return v.siteOn(a, v.ByName[a.Interface])
	}
	var holding, working []Link
	for _, k := range v.narrowestHolding(a.Prefix.Addr()) {
		if l := v.byIndex[k.Index]; l.Index != 0 && !slices.Contains(holding, l) {
			holding = append(holding, l)
			if l.Enabled && !l.port {
				working = append(working, l)
			}
		}
	}
	if len(working) > 0 {
		holding = working
	}
	var names []string
	for _, l := range holding {
		if l.Index == preferredLink || len(holding) == 1 {
			return v.siteOn(a, l)
		}
		names = append(names, l.Name)
	}
	if len(holding) == 0 {
		return Site{Prefix: a.Prefix, Owner: a.Owner, unplaced: "no interface has a subnet that holds " + a.Prefix.Addr().String()}
	}
	return Site{Prefix: a.Prefix, Owner: a.Owner, unplaced: fmt.Sprintf("several interfaces have a subnet that holds %s (%s), and vip.interface names none",
		a.Prefix.Addr(), strings.Join(names, ", "))}
}

// narrowestHolding leaves out the subnets that merely cover a narrower one, even while that one's link is down.
// A port's subnet displaces none, because its bridge has taken over from it.
func (v View) narrowestHolding(ip netip.Addr) []KernelAddr {
	subnets, longest := v.subnetsHolding(ip), 0
	for _, k := range subnets {
		if l := v.byIndex[k.Index]; l.Index != 0 && !l.port {
			longest = max(longest, k.Prefix.Bits())
		}
	}
	return slices.DeleteFunc(subnets, func(k KernelAddr) bool { return k.Prefix.Bits() < longest })
}

func (v View) siteOn(a Address, l Link) Site {
	s := Site{Prefix: a.Prefix, Owner: a.Owner, Link: l, label: a.Label}
	for _, k := range v.subnetsHolding(s.IP()) {
		if k.Index == l.Index && (!s.subnet.IsValid() || k.Prefix.Bits() == s.Prefix.Bits()) {
			s.subnet = k.Prefix.Masked()
		}
	}
	return s
}

// SpareHostsOwn marks the sites whose address is the host's own, so that it is not removed.
// That is a copy that someone else gave the link, with a subnet, as its only address.
// Resolve refuses that, but cannot see it on a host that gets its address after baton has started.
func (v View) SpareHostsOwn(sites []Site) []Site {
	for i, s := range sites {
		copies := v.Present[s.IP()]
		given := slices.IndexFunc(copies, func(k KernelAddr) bool {
			return !k.Marked && k.Index == s.Link.Index && !k.Prefix.IsSingleIP()
		})
		isSibling := func(k KernelAddr) bool { return k.Index == s.Link.Index && sameKind(k.Prefix.Addr(), s.IP()) }
		sites[i].hostsOwn = netip.Prefix{}
		if given >= 0 && !slices.ContainsFunc(v.own, isSibling) {
			sites[i].hostsOwn = copies[given].Prefix
		}
	}
	return sites
}

func sameKind(a, b netip.Addr) bool {
	return a.Is4() == b.Is4() && a.IsLinkLocalUnicast() == b.IsLinkLocalUnicast()
}
