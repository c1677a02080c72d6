package keepalived

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
	"strings"

	"baton/internal/cli/setup/keepalived/conf"
	"baton/internal/config"
)

// Address is a floating address.
type Address struct {
	Prefix    netip.Prefix
	Interface string // empty: baton finds it
	Label     string
}

type placedAddress struct {
	conf.Place
	Address
}

func parsePrefix(word string) (netip.Prefix, bool) {
	word = strings.TrimRight(word, ";,")
	if addr, err := netip.ParseAddr(word); err == nil {
		return hostPrefix(addr), addr.Zone() == ""
	}
	prefix, err := netip.ParsePrefix(word)
	return prefix, err == nil
}

// readAddresses reads a line of virtual_ipaddress. It has several only in a block that was written on one line.
func (t *translator) readAddresses(s *conf.Statement) (all []placedAddress) {
	for words := s.Words; len(words) > 0; words = words[1:] {
		word := words[0]
		if host, mask, _ := strings.Cut(word, "/"); net.ParseIP(mask) != nil {
			t.note(Changed, s.Place, "the mask is not a prefix length, so the address is taken without it, as in keepalived")
			word = host
		}
		if prefix, ok := parsePrefix(word); ok {
			if all = append(all, placedAddress{s.Place, Address{Prefix: prefix}}); len(all) > 1 {
				t.note(Changed, s.Place, "each address on this line is read, though keepalived reads only the first")
			}
			continue
		}
		if len(all) == 0 {
			t.badValue(s, "this line", "an IP address, such as 192.0.2.100/24")
			return nil
		}
		value := ""
		if keywords("dev label scope brd broadcast peer preferred_lft track_group").has(word) && len(words) > 1 {
			words = words[1:]
			value = bare(words[0])
		}
		t.addressOption(s, &all[len(all)-1].Address, word, value)
	}
	return all
}

func (t *translator) addressOption(s *conf.Statement, a *Address, option, value string) {
	switch option {
	case "dev":
		a.Interface = t.interfaceName(s, "dev", value)
	case "label":
		switch odd := func(c rune) bool { return c <= ' ' || c > '~' || c == '/' }; {
		case value == "" || isPlaceholder(value):
			t.badValue(s, "label", "a name, such as eth0:1")
		case a.Prefix.Addr().Is6() || len(value) > 15 || strings.ContainsFunc(value, odd):
			t.note(Lost, s.Place, "label: Linux takes one only on an IPv4 address, and of at most 15 plain characters")
		default:
			a.Label = value
		}
	case "scope":
		usual := "global"
		if a.Prefix.Addr().Is6() && a.Prefix.Addr().IsLinkLocalUnicast() {
			usual = "link"
		}
		if value != usual {
			t.note(Lost, s.Place, "scope: baton gives an address its usual scope")
		}
	case "no_track":
		t.note(Lost, s.Place, "no_track: baton watches every address, and puts back one that is deleted")
	case "brd", "broadcast", "peer", "preferred_lft", "track_group", "use_vmac", "home", "-nodad", "nodad", "mngtmpaddr", "noprefixroute", "autojoin":
		t.note(Lost, s.Place, "%s: an address has only a prefix length, an interface and a label in baton", option)
	default:
		t.note(Lost, s.Place, "a word after the address is no option of one, so keepalived ignores it too")
	}
}

// addresses gathers those of a service's instances, each with its interface.
func (t *translator) addresses(members []*instance) (all []Address) {
	seen := map[netip.Addr]bool{}
	for _, in := range members {
		for _, a := range in.addresses {
			if in.virtual != nil && keywords(strings.Join(in.virtual, " ")).has(a.Interface) {
				a.Interface = ""
			}
			a.Interface = cmp.Or(a.Interface, in.device, t.device)
			if seen[a.Prefix.Addr()] {
				t.note(Lost, a.Place, "%s: a service has each address once, on one interface", a.Prefix.Addr())
				continue
			}
			if len(all) == config.MaxListItems {
				t.fail(a.Place, "a service has more addresses than the limit of %d; part them among several instances", config.MaxListItems)
				return all
			}
			seen[a.Prefix.Addr()], all = true, append(all, a.Address)
		}
	}
	return all
}

func (s Service) hasAddressOn(device string) bool {
	return slices.ContainsFunc(s.Addresses, func(a Address) bool { return a.Interface == device })
}

func (s Service) has(ip netip.Addr) bool {
	return slices.ContainsFunc(s.Addresses, func(a Address) bool { return a.Prefix.Addr() == ip })
}

// SameAs reports whether another host's service is this one: it has the same addresses or, with none, the same name.
// A link-local address may be on every network, so then the name counts too.
func (s Service) SameAs(other Service) bool {
	lacks := func(a Address) bool { return !other.has(a.Prefix.Addr()) }
	return len(s.Addresses) == len(other.Addresses) && !slices.ContainsFunc(s.Addresses, lacks) && (s.SharesAddress(other) || s.Name == other.Name)
}

// SharesAddress reports whether both services have an address that is not link-local.
func (s Service) SharesAddress(other Service) bool {
	return slices.ContainsFunc(s.Addresses, func(a Address) bool { return !a.Prefix.Addr().IsLinkLocalUnicast() && other.has(a.Prefix.Addr()) })
}
