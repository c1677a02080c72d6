// Package setup writes what `baton init` makes: a ready folder for each host, and the scripts that install them.
//
// A Request is what the operator typed. Request.Plan checks it, and Plan.Write puts it on disk.
package setup

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"baton/internal/config"
)

const (
	// HeartbeatPort is fixed, so that a firewall can let it through. It follows etcd's two.
	HeartbeatPort = 2381
	// MaxHosts is the most that one group has.
	MaxHosts = 256
)

// certNames are a host's certificates. They lie beside its settings, where `baton certs --dir` looks for them.
func certNames() config.TLS { return config.TLS{CA: "ca.pem", Cert: "node.pem", Key: "node.key"} }

// Host is one node of the group.
type Host struct {
	Name    string
	Address string // an IP address or a DNS name
	Arbiter bool   // it breaks ties, and never serves
	Member  bool   // it runs a member of the embedded etcd
}

// Group is the hosts and their etcd, whatever they serve.
type Group struct {
	Hosts     []Host
	Endpoints []string // of an outside etcd; with none, etcd is embedded
}

// NewGroup takes the text of --hosts, --arbiter and --endpoints.
func NewGroup(hosts, arbiter, endpoints string) (Group, error) {
	g := Group{Endpoints: words(endpoints)}
	if name, _, withAddress := strings.Cut(arbiter, "="); withAddress {
		if !slices.Contains(words(hosts), arbiter) {
			hosts += "," + arbiter
		}
		arbiter = name
	}
	var err error
	if g.Hosts, err = ParseHosts(hosts); err != nil {
		return g, err
	}
	if arbiter != "" {
		i := slices.IndexFunc(g.Hosts, func(h Host) bool { return h.Name == arbiter })
		switch {
		case i < 0:
			return g, fmt.Errorf("--arbiter: %.80q is not in --hosts; name one of them, or write NAME=IP", arbiter)
		case len(g.Hosts) == 1:
			return g, errors.New("--arbiter: an arbiter never serves, and there is no other host; add them to --hosts")
		}
		g.Hosts[i].Arbiter = true
	}
	if len(g.Endpoints) > 0 {
		return g, nil
	}
	if len(g.Hosts) == 2 {
		return g, errors.New("--hosts: two hosts cannot tell a failure from a cut cable; add a small third one with --arbiter NAME=IP, or name an etcd with --endpoints")
	}
	g.chooseMembers()
	return g, nil
}

// ParseHosts reads NAME=ADDRESS pairs.
func ParseHosts(text string) ([]Host, error) {
	pairs := words(text)
	if len(pairs) == 0 || len(pairs) > MaxHosts {
		return nil, fmt.Errorf("--hosts: list 1 to %d hosts, like a=192.0.2.11,b=192.0.2.12,c=192.0.2.13", MaxHosts)
	}
	var hosts []Host
	for _, pair := range pairs {
		name, given, ok := strings.Cut(pair, "=")
		if !ok {
			return nil, fmt.Errorf("--hosts: %.80q needs a name and an address, like a=192.0.2.11", pair)
		}
		if err := config.CheckName(name); err != nil {
			return nil, fmt.Errorf("--hosts: %w", err)
		}
		address, ok := hostAddress(given)
		switch {
		case !ok:
			return nil, fmt.Errorf("--hosts: %.80q is not one host's address; write it like %s=192.0.2.11, with no port or prefix length", given, name)
		case name == deployScript:
			return nil, fmt.Errorf("--hosts: %s is the name of a file that init writes; choose another", name)
		}
		for _, other := range hosts {
			if strings.EqualFold(other.Name, name) { // PostgreSQL ignores the case of a standby's name
				return nil, fmt.Errorf("--hosts: %s is listed twice; give each host its own name", name)
			}
			if other.Address == address {
				return nil, fmt.Errorf("--hosts: %s and %s both have the address %s; give each host its own", other.Name, name, address)
			}
		}
		hosts = append(hosts, Host{Name: name, Address: address})
	}
	return hosts, nil
}

// hostAddress returns the usual spelling, which is safe in a shell and as an argument of ssh.
func hostAddress(given string) (string, bool) {
	if ip, err := netip.ParseAddr(strings.Trim(given, "[]")); err == nil {
		ip = ip.Unmap()
		return ip.String(), ip.Zone() == "" && (ip.IsGlobalUnicast() || ip.IsLoopback() || ip.Is4() && ip.IsLinkLocalUnicast())
	}
	lastLabel := given[strings.LastIndex(given, ".")+1:]
	mistypedIP := strings.Trim(lastLabel, "0123456789") == ""
	return strings.ToLower(given), config.CheckName(given) == nil && !mistypedIP
}

// chooseMembers takes the arbiter first, since etcd is what it is there for.
func (g Group) chooseMembers() {
	room := config.MaxEtcdMembers
	for _, arbiters := range []bool{true, false} {
		for i, h := range g.Hosts {
			if h.Arbiter == arbiters && room > 0 {
				g.Hosts[i].Member = true
				room--
			}
		}
	}
}

// Embedded reports whether the hosts run etcd themselves.
func (g Group) Embedded() bool { return len(g.Endpoints) == 0 }

// firstServer is the host that starts with the data.
func (g Group) firstServer() Host {
	return g.Hosts[slices.IndexFunc(g.Hosts, func(h Host) bool { return !h.Arbiter })]
}

// Settings returns the lines that every service on a host shares: node, witness_only, etcd and heartbeat.
// certDir leads from the settings file to the host's folder: "" or "../".
func (g Group) Settings(h Host, certDir string) string {
	var b strings.Builder
	fmt.Fprintf(&b, "node: %s\n", scalar(h.Name))
	if h.Arbiter {
		b.WriteString("witness_only: true  # this host breaks ties, and never serves\n")
	}
	b.WriteString("\n# etcd decides which host is active.\netcd:\n")
	if g.Embedded() {
		var members []string
		for _, m := range g.Hosts {
			if m.Member {
				members = append(members, scalar(m.Name)+": "+scalar(m.Address))
			}
		}
		names := certNames()
		fmt.Fprintf(&b, "  embedded:\n    members: {%s}\n", strings.Join(members, ", "))
		fmt.Fprintf(&b, "  tls: {ca: %[1]s%[2]s, cert: %[1]s%[3]s, key: %[1]s%[4]s}\n", certDir, names.CA, names.Cert, names.Key)
	} else {
		fmt.Fprintf(&b, "  endpoints: %s\n", sequence(g.Endpoints))
	}
	fmt.Fprintf(&b, "\n# The hosts watch each other on this UDP port.\nheartbeat:\n  listen: \":%d\"\n", HeartbeatPort)
	return b.String()
}

func words(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

// scalar quotes for YAML all but what is plainly a word.
func scalar(text string) string {
	if config.CheckName(strings.ReplaceAll(text, "/", ".")) == nil && !strings.EqualFold(text, "null") {
		return text
	}
	return strconv.Quote(text)
}

func sequence(items []string) string {
	var quoted []string
	for _, item := range items {
		quoted = append(quoted, scalar(item))
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}
