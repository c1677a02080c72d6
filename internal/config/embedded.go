package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	// MaxEtcdMembers is the largest cluster that etcd's authors advise.
	MaxEtcdMembers = 7

	defaultDataDir = "/var/lib/baton/etcd"
	membersKey     = "etcd.embedded.members"
)

// Embedded describes an etcd cluster that baton runs itself. It is off while Members is empty.
type Embedded struct {
	Members  []EtcdMember `json:"members,omitempty"` // sorted by node after Finish
	DataDir  string       `json:"data_dir,omitempty"`
	Insecure bool         `json:"insecure,omitempty"`
}

// EtcdMember is a node that runs a member of the embedded cluster.
type EtcdMember struct {
	Node    string `json:"node"`
	Address string `json:"address"` // host:port for clients after Finish; peers use the next port
}

// Host returns the member's IP address or host name.
func (m EtcdMember) Host() string {
	host, _, _ := net.SplitHostPort(m.Address)
	return host
}

func (m EtcdMember) port() int {
	_, text, _ := net.SplitHostPort(m.Address)
	port, _ := strconv.Atoi(text)
	return port
}

func (m EtcdMember) peerAddress() string { return net.JoinHostPort(m.Host(), strconv.Itoa(m.port()+1)) }

// Member returns the node's member of the embedded cluster, if it runs one.
func (e Embedded) Member(node string) (EtcdMember, bool) {
	if i := slices.IndexFunc(e.Members, func(m EtcdMember) bool { return m.Node == node }); i >= 0 {
		return e.Members[i], true
	}
	return EtcdMember{}, false
}

// ClientURL is where clients reach an embedded member.
func (e Etcd) ClientURL(m EtcdMember) string { return e.scheme() + m.Address }

// PeerURL is where the other members reach it.
func (e Etcd) PeerURL(m EtcdMember) string { return e.scheme() + m.peerAddress() }

func (e Etcd) scheme() string {
	if e.TLS.IsSet() {
		return "https://"
	}
	return "http://"
}

func (e Etcd) embeddedEndpoints() []string {
	var endpoints []string
	for _, m := range e.Embedded.Members {
		endpoints = append(endpoints, e.ClientURL(m))
	}
	return endpoints
}

var memberMap = codec[[]EtcdMember]{shape: mapShape, parse: parseMembers, show: showMembers}

// parseMembers reads a mapping, or NODE=ADDRESS pairs split at commas and spaces.
func parseMembers(n *yaml.Node, _ []EtcdMember) ([]EtcdMember, error) {
	errForm := errors.New("expected node names with their addresses, such as {a: 192.0.2.1, b: 192.0.2.2, c: 192.0.2.3}; quote an IPv6 address")
	var members []EtcdMember
	switch n.Kind {
	case yaml.MappingNode:
		for name, value := range pairs(n) {
			address, err := scalarText(value)
			if err != nil || isNull(value) {
				return nil, atLine(name, errForm)
			}
			members = append(members, EtcdMember{strings.TrimSpace(name.Value), address})
		}
	case yaml.ScalarNode:
		for word := range strings.FieldsFuncSeq(n.Value, isSeparator) {
			node, address, ok := strings.Cut(word, "=")
			if !ok {
				return nil, errForm
			}
			members = append(members, EtcdMember{node, address})
		}
	default:
		return nil, errForm
	}
	return members, nil
}

func showMembers(members []EtcdMember) *yaml.Node {
	if len(members) == 0 {
		return scalarNode("")
	}
	n := &yaml.Node{Kind: yaml.MappingNode, Style: yaml.FlowStyle}
	for _, m := range members {
		n.Content = append(n.Content, scalarNode(m.Node), quotedNode(m.Address))
	}
	return n
}

func normalizeMember(given string) (string, error) {
	if strings.Contains(given, "://") {
		return "", fmt.Errorf("%s has a scheme; write HOST or HOST:PORT, since etcd.tls chooses between http and https", quote(given))
	}
	endpoint, err := normalizeEndpoint(given, false)
	return strings.TrimPrefix(endpoint, "http://"), err
}

// finishEmbedded derives the endpoints, so that every client works from those alone.
func (c *Config) finishEmbedded() {
	e := &c.Etcd.Embedded
	if len(e.Members) == 0 {
		return
	}
	e.Members = slices.SortedStableFunc(slices.Values(e.Members), func(a, b EtcdMember) int { return cmp.Compare(a.Node, b.Node) })
	for i, m := range e.Members {
		if address, err := normalizeMember(m.Address); err == nil {
			e.Members[i].Address = address
		}
	}
	if e.DataDir = cmp.Or(e.DataDir, defaultDataDir); !filepath.IsAbs(e.DataDir) {
		e.DataDir = filepath.Join(c.Dir, e.DataDir)
	}
	if len(c.Etcd.Endpoints) == 0 {
		c.Etcd.Endpoints = c.Etcd.embeddedEndpoints()
	}
}

func (v *validator) embedded() {
	e, count := v.Etcd, len(v.Etcd.Embedded.Members)
	v.refuse(!slices.Equal(e.Endpoints, e.embeddedEndpoints()), "etcd.endpoints", "cannot be combined with %s, which gives the endpoints; keep one of the two", membersKey)
	v.refuse(count == 2, membersKey, "two members stop when either host does; add a third on a small host with witness_only: true, or list one")
	if count > MaxEtcdMembers {
		v.refuse(true, membersKey, "more than the limit of %d members; list three or five, and the other nodes are their clients", MaxEtcdMembers)
		return
	}
	v.members()
}

// NewEtcdMember checks a member that is to join the given ones, as if the settings listed them all.
func (c Config) NewEtcdMember(node, address string, others []EtcdMember) (EtcdMember, error) {
	address, err := normalizeMember(address)
	if err != nil {
		return EtcdMember{}, err
	}
	m, v := EtcdMember{node, address}, validator{Config: c}
	v.Etcd.Embedded.Members = append(slices.Clone(others), m)
	if v.members(); len(v.found) > 0 {
		return EtcdMember{}, errors.New(v.found[0].Cause)
	}
	return m, nil
}

func (v *validator) members() {
	e := v.Etcd
	owners, local, remote := map[string]string{}, false, false
	for i, m := range e.Embedded.Members {
		v.report(membersKey, CheckName(m.Node))
		v.refuse(i > 0 && e.Embedded.Members[i-1].Node == m.Node, membersKey, "%s is listed twice; remove one", quote(m.Node))
		if _, err := normalizeMember(m.Address); err != nil {
			v.report(membersKey, err)
			continue
		}
		ip, _ := netip.ParseAddr(m.Host())
		v.refuse(ip.IsUnspecified() || ip.IsMulticast() || ip.Zone() != "", membersKey, "the others cannot reach %s; give the host's own address", m.Address)
		v.refuse(v.VIP.floats(m.Address), membersKey, "%s is a floating address; give the host's own address", m.Host())
		v.refuse(m.port() == 65535, membersKey, "%s leaves no next port for the peers; choose a lower one", m.Address)
		other := cmp.Or(owners[m.Address], owners[m.peerAddress()])
		v.refuse(other != "", membersKey, "%s and %s would share a port; each member takes its port and the next", quote(other), quote(m.Node))
		owners[m.Address], owners[m.peerAddress()] = m.Node, m.Node
		loopback := ip.IsLoopback() || m.Host() == "localhost"
		local, remote = local || loopback, remote || !loopback
	}
	v.refuse(local && remote, membersKey, "other hosts cannot reach a member on loopback; give every member its host's own address")
	switch {
	case e.TLS.IsSet():
		v.refuse(e.TLS.CA == "" || e.TLS.Cert == "", membersKey, "mutual TLS needs all of etcd.tls.ca, .cert and .key; set them, and `baton certs` makes the files")
		v.refuse(e.Embedded.Insecure, "etcd.embedded.insecure", "contradicts etcd.tls; keep one of the two")
	case remote && !e.Embedded.Insecure:
		v.refuse(true, membersKey, "whoever reaches these ports could take over the service; set etcd.tls.ca, .cert and .key and run `baton certs`, or set etcd.embedded.insecure: true")
	}
}
