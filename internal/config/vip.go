package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
)

// maxInterfaceBytes is the kernel's limit on an interface's name, and on a label.
const maxInterfaceBytes = 15

// Place is where one floating address goes.
type Place struct {
	Interface string `json:"interface,omitempty"`
	Label     string `json:"label,omitempty"` // IPv4 only
}

// PlaceOf returns what the settings say of an address. Its Interface is empty if that is to be found by subnet.
func (v VIP) PlaceOf(ip netip.Addr) Place {
	p := v.Places[ip]
	p.Interface = cmp.Or(p.Interface, v.Interface)
	return p
}

// Has reports whether ip is a floating address.
func (v VIP) Has(ip netip.Addr) bool {
	ip = ip.Unmap().WithZone("")
	return slices.ContainsFunc(v.Addresses, func(p netip.Prefix) bool { return p.Addr() == ip })
}

// An entry is one item of vip.addresses.
type entry struct {
	prefix netip.Prefix
	Place
}

func addressesRow() key {
	return splitRow("vip.addresses", onReload, codec[[]entry]{shape: listShape, parse: parseEntries, show: showEntries},
		func(c *Config) []entry { return c.VIP.entries() }, func(c *Config, entries []entry) { c.VIP.setEntries(entries) })
}

func (v VIP) entries() (entries []entry) {
	for _, p := range v.Addresses {
		entries = append(entries, entry{p, v.Places[p.Addr()]})
	}
	return entries
}

func (v *VIP) setEntries(entries []entry) {
	v.Addresses, v.Places = nil, nil
	for _, e := range entries {
		v.Addresses = append(v.Addresses, e.prefix)
		if e.Place == (Place{}) {
			continue
		}
		if v.Places == nil {
			v.Places = map[netip.Addr]Place{}
		}
		v.Places[e.prefix.Addr()] = e.Place
	}
}

const entryExample = "{address: 192.0.2.100/24, interface: eth1}"

func parseEntries(n *yaml.Node, _ []entry) (entries []entry, _ error) {
	items := []*yaml.Node{n}
	if n.Kind == yaml.SequenceNode {
		items = n.Content
	}
	var errs []error
	for _, item := range items {
		found, err := parseItem(item)
		entries, errs = append(entries, found...), append(errs, atLine(item, err))
		if len(entries) > MaxListItems {
			return nil, fmt.Errorf("the list is longer than the limit of %d", MaxListItems)
		}
	}
	return entries, errors.Join(errs...)
}

// parseItem reads a mapping, or a string of any number of addresses.
func parseItem(item *yaml.Node) (entries []entry, _ error) {
	if item.Kind == yaml.MappingNode {
		e, err := parseEntry(item)
		return []entry{e}, err
	}
	if words := strings.Fields(item.Value); slices.Contains(words, "dev") || slices.Contains(words, "label") {
		return nil, fmt.Errorf("%s is in the form of `ip address`; write it like %s", quote(item.Value), entryExample)
	}
	if _, err := listItem(item); err != nil {
		return nil, err
	}
	prefixes, err := list(parseAddress, netip.Prefix.String).parse(item, nil)
	for _, p := range prefixes {
		entries = append(entries, entry{prefix: p})
	}
	return entries, err
}

func parseEntry(mapping *yaml.Node) (e entry, err error) {
	var address string
	fields := map[string]*string{"address": &address, "interface": &e.Interface, "label": &e.Label}
	var seen []string
	for name, value := range pairs(mapping) {
		field := fields[name.Value]
		_, notAddress := netip.ParseAddr(name.Value + ":")
		switch {
		case field == nil && notAddress == nil:
			return e, errors.New("quote an IPv6 address that ends with a colon")
		case field == nil:
			return e, atLine(name, fmt.Errorf("unknown key %s; an entry has address, interface and label, like %s", quote(name.Value), entryExample))
		case slices.Contains(seen, name.Value):
			return e, atLine(name, fmt.Errorf("%s is given twice; start each address with a dash of its own", name.Value))
		}
		seen = append(seen, name.Value)
		if isNull(value) {
			continue
		}
		if *field, err = text.parse(value, ""); err != nil {
			return e, atLine(value, fmt.Errorf("%s: %w", name.Value, err))
		}
	}
	if address == "" {
		return e, errors.New("an entry has no address; write it like " + entryExample)
	}
	e.prefix, err = parseAddress(address)
	return e, err
}

func showEntries(entries []entry) *yaml.Node {
	n := &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
	for _, e := range entries {
		item := quotedNode(e.prefix.String())
		if e.Place != (Place{}) {
			item = &yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{scalarNode("address"), item}}
		}
		if e.Interface != "" {
			item.Content = append(item.Content, scalarNode("interface"), quotedNode(e.Interface))
		}
		if e.Label != "" {
			item.Content = append(item.Content, scalarNode("label"), quotedNode(e.Label))
		}
		n.Content = append(n.Content, item)
	}
	return n
}

func parseAddress(s string) (netip.Prefix, error) {
	if p, err := netip.ParsePrefix(s); err == nil {
		return p, nil
	}
	addr, err := netip.ParseAddr(s)
	switch {
	case err != nil:
		return netip.Prefix{}, fmt.Errorf("%s is not an IP address; write it like 192.0.2.100, 192.0.2.100/24 or 2001:db8::100", quote(s))
	case addr.Zone() != "":
		return netip.Prefix{}, fmt.Errorf("%s has a zone; name the interface in vip.interface instead, or write it like {address: fe80::1, interface: eth1}", quote(s))
	}
	return netip.PrefixFrom(addr, addr.BitLen()), nil
}

func (v *validator) vip() {
	const key = "vip.addresses"
	v.refuse(len(v.VIP.Addresses) > MaxListItems, key, "the list is longer than the limit of %d", MaxListItems)
	seen := map[netip.Addr]bool{}
	for _, e := range v.VIP.entries() {
		ip, why := e.prefix.Addr(), unusable(e.prefix)
		v.refuse(why != "", key, "%s %s; choose a free address of the hosts' network", e.prefix, why)
		v.refuse(seen[ip], key, "%s is listed twice; remove one", ip)
		seen[ip] = true
		v.report(key, checkInterface(e.Interface))
		v.refuse(e.Label != "" && ip.Is6(), key, "%s has a label, which Linux keeps only for IPv4; remove it", ip)
		v.refuse(len(e.Label) > maxInterfaceBytes || strings.ContainsFunc(e.Label, unicode.IsSpace), key,
			"%s is not a label; use at most %d bytes and no spaces, like eth0:web", quote(e.Label), maxInterfaceBytes)
	}
	v.report("vip.interface", checkInterface(v.VIP.Interface))
}

func checkInterface(name string) error {
	switch {
	case strings.Contains(name, ":"):
		return fmt.Errorf("%s is not an interface name, but may be a label; write it like {address: 192.0.2.100, interface: eth0, label: eth0:1}", quote(name))
	case len(name) > maxInterfaceBytes || strings.ContainsAny(name, "/ \t"):
		return fmt.Errorf("%s is not an interface name; `ip link` lists them", quote(name))
	}
	return nil
}
