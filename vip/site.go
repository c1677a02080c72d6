package vip

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// site is where an address goes on the host as it is now.
type site struct {
	prefix netip.Prefix
	owner  Owner
	link   link
	// subnet is the host's own on that link that holds the address, if there is one.
	subnet netip.Prefix
	// unplaced says why no link could be chosen.
	unplaced string
	// astray says why an address that is on stays where it is, and not where it belongs.
	astray string
	// hostsOwn is the address as the host has it, if it has turned out to be the one that the host gets for itself.
	hostsOwn netip.Prefix
}

func (s site) ip() netip.Addr { return s.prefix.Addr() }

func (s site) String() string { return Address{Prefix: s.prefix, Interface: s.link.name}.String() }

// unfit says why the link could not carry the address even if it were up, or is empty.
func (s site) unfit() string {
	l := s.link
	switch {
	case s.unplaced != "":
		return s.unplaced
	case l.index == 0:
		return l.trouble()
	case l.port:
		return "interface " + l.name + " is a port of a bridge or bond, where it hears nothing; the address belongs on the bridge or bond itself"
	case s.ip().Is6() && !l.ipv6:
		return fmt.Sprintf("IPv6 is disabled on %s; set net.ipv6.conf.%[1]s.disable_ipv6=0", l.name)
	case s.hostsOwn.IsValid():
		return fmt.Sprintf("%s is this host's own address on %s; choose an unused one for vip.addresses, "+
			"or if it is meant to float, run: ip address del %s dev %[2]s", s.ip(), l.name, s.hostsOwn)
	}
	return ""
}

// trouble says why the address cannot be served, or is empty.
func (s site) trouble() string { return cmp.Or(s.unfit(), s.link.trouble()) }

// awaitsLink says whether the address cannot be on until its link returns. A link that is down keeps IPv4 addresses only.
func (s site) awaitsLink() bool {
	return s.link.index == 0 || s.ip().Is6() && (!s.link.enabled || !s.link.ipv6)
}

// routeless says whether an IPv4 address must go without its prefix route, which would
// beat the host's own and make the address the source of the host's traffic.
func (s site) routeless() bool {
	return sharesSubnet(s.prefix) && s.subnet.IsValid() && s.subnet.Bits() != s.prefix.Bits()
}

// sites places addrs. Where the host leaves a choice, those in before stay where they were.
func (v view) sites(addrs []Address, before []site) []site {
	sites := make([]site, len(addrs))
	former := func(a Address) site {
		if i := slices.IndexFunc(before, func(s site) bool { return s.prefix == a.Prefix }); i >= 0 {
			return before[i]
		}
		return site{}
	}
	for i, a := range addrs {
		was := former(a)
		sites[i] = v.site(a, was.link.index)
		if v.partial && was.link.index != 0 && (sites[i].link.index == 0 || sites[i].link == was.link) {
			sites[i] = was // what is missing from the view may still be there
		}
	}
	// A link that goes down loses its IPv6 subnets, maybe for good. That must not keep it from serving the other addresses.
	for i, a := range addrs {
		index := former(a).link.index
		if sites[i].unplaced != "" && slices.ContainsFunc(sites, func(s site) bool { return s.link.index == index && s.subnet.IsValid() }) {
			sites[i] = v.siteOn(a, v.byIndex[index])
		}
	}
	return sites
}

func (v view) site(a Address, formerLink int) site {
	copies := v.present[a.Prefix.Addr()]
	on := slices.IndexFunc(copies, func(k kernelAddr) bool { return k.addedBy(a.Owner) })
	if on < 0 {
		return v.choose(a, formerLink)
	}
	s := v.choose(a, copies[on].index)
	if s.link.index == copies[on].index || s.trouble() == "" {
		return s
	}
	// Moving it to a link that cannot serve would drop the service for nothing.
	stay := v.siteOn(a, v.byIndex[copies[on].index])
	stay.astray = s.trouble()
	if !sharesSubnet(a.Prefix) {
		stay.unplaced = s.unplaced // the route to the clients went with the host's subnet
	}
	return stay
}

// choose returns where a belongs: on the interface that it names, or else where its subnet is.
func (v view) choose(a Address, preferredLink int) site {
	if a.Interface != "" {
		return v.siteOn(a, v.byName[a.Interface])
	}
	var holding, working []link
	for _, k := range v.narrowestHolding(a.Prefix.Addr()) {
		if l := v.byIndex[k.index]; l.index != 0 && !slices.Contains(holding, l) {
			holding = append(holding, l)
			if l.enabled && !l.port {
				working = append(working, l)
			}
		}
	}
	if len(working) > 0 {
		holding = working
	}
	var names []string
	for _, l := range holding {
		if l.index == preferredLink || len(holding) == 1 {
			return v.siteOn(a, l)
		}
		names = append(names, l.name)
	}
	if len(holding) == 0 {
		return site{prefix: a.Prefix, owner: a.Owner, unplaced: "no interface has a subnet that holds " + a.Prefix.Addr().String()}
	}
	return site{prefix: a.Prefix, owner: a.Owner, unplaced: fmt.Sprintf("several interfaces have a subnet that holds %s (%s), and vip.interface names none",
		a.Prefix.Addr(), strings.Join(names, ", "))}
}

// narrowestHolding leaves out the subnets that merely cover a narrower one, even while that one's link is down.
// A port's subnet displaces none, because its bridge has taken over from it.
func (v view) narrowestHolding(ip netip.Addr) []kernelAddr {
	subnets, longest := v.subnetsHolding(ip), 0
	for _, k := range subnets {
		if l := v.byIndex[k.index]; l.index != 0 && !l.port {
			longest = max(longest, k.prefix.Bits())
		}
	}
	return slices.DeleteFunc(subnets, func(k kernelAddr) bool { return k.prefix.Bits() < longest })
}

func (v view) siteOn(a Address, l link) site {
	s := site{prefix: a.Prefix, owner: a.Owner, link: l}
	for _, k := range v.subnetsHolding(s.ip()) {
		if k.index == l.index && (!s.subnet.IsValid() || k.prefix.Bits() == s.prefix.Bits()) {
			s.subnet = k.prefix.Masked()
		}
	}
	return s
}

// hostsOwn returns the copy that someone else gave the link, with a subnet, as its only address, if there is one.
// Resolve refuses that, but cannot see it on a host that gets its address after baton has started.
func (v view) hostsOwn(s site) netip.Prefix {
	copies := v.present[s.ip()]
	given := slices.IndexFunc(copies, func(k kernelAddr) bool {
		return !k.marked && k.index == s.link.index && !k.prefix.IsSingleIP()
	})
	if given < 0 || slices.ContainsFunc(v.own, func(k kernelAddr) bool { return k.index == s.link.index && sameKind(k.prefix.Addr(), s.ip()) }) {
		return netip.Prefix{}
	}
	return copies[given].prefix
}

// spareHostsOwn marks the sites whose address is the host's own, so that it is not removed.
func (v view) spareHostsOwn(sites []site) []site {
	for i, s := range sites {
		sites[i].hostsOwn = v.hostsOwn(s)
	}
	return sites
}

func sameKind(a, b netip.Addr) bool {
	return a.Is4() == b.Is4() && a.IsLinkLocalUnicast() == b.IsLinkLocalUnicast()
}
