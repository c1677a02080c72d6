package preflight

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"baton/internal/config"
	"baton/internal/etcdmember/certs"
)

// Unlisted says why this node, which runs no member of the embedded etcd, seems meant to. It is
// certain if two signs agree. Such a node still works as a client, so it is no reason not to start.
func Unlisted(cfg config.Config) (certain bool, doubt error) {
	members := cfg.Etcd.Embedded.Members
	if _, listed := cfg.Etcd.Embedded.Member(cfg.Node); listed || len(members) == 0 {
		return false, nil
	}
	return unlisted(cfg, ownAddresses())
}

func unlisted(cfg config.Config, own []netip.Addr) (certain bool, doubt error) {
	short := func(name string) string { first, _, _ := strings.Cut(strings.ToLower(name), "."); return first }
	for _, m := range cfg.Etcd.Embedded.Members {
		ip, _ := netip.ParseAddr(m.Host())
		here := slices.Contains(own, ip) && !ip.IsLoopback() || strings.EqualFold(m.Host(), cfg.Node)
		alike := short(m.Node) == short(cfg.Node)
		if !here && !alike {
			continue
		}
		why := fmt.Errorf("this node is called %q, so it does not start the etcd member %q at %s; if it should, set `node: %[2]s`", cfg.Node, m.Node, m.Host())
		if here && (alike || cfg.NodeDefaulted) || alike && cfg.NodeDefaulted && !ip.IsValid() {
			return true, why
		}
		doubt = cmp.Or(doubt, why)
	}
	return false, doubt
}

func ownAddresses() (own []netip.Addr) {
	addresses, _ := net.InterfaceAddrs() // the names alone then decide
	for _, address := range addresses {
		if prefix, err := netip.ParsePrefix(address.String()); err == nil {
			own = append(own, prefix.Addr())
		}
	}
	return own
}

// embedded finds what would keep this node's member down, or the node from being a client.
func (c *checker) embedded() {
	e := c.cfg.Etcd
	if len(e.Embedded.Members) == 0 {
		return
	}
	if certain, doubt := Unlisted(c.cfg); certain {
		c.report("node", doubt)
	}
	if _, listed := e.Embedded.Member(c.cfg.Node); listed {
		c.report("etcd.embedded.data_dir", creatable(e.Embedded.DataDir))
	}
	unreadable := slices.ContainsFunc(c.found, func(p config.Problem) bool { return strings.HasPrefix(p.Key, "etcd.tls.") })
	if e.TLS.IsSet() && !unreadable {
		c.report("etcd.tls.cert", cmp.Or(certs.CheckMember(e, c.cfg.Node), certs.CheckIssuer(e.TLS)))
	}
}

func embeddedWarnings(cfg config.Config) []string {
	if certain, doubt := Unlisted(cfg); doubt != nil && !certain {
		return []string{cfg.Problem("node", "%v", doubt).String()}
	}
	self, _ := cfg.Etcd.Embedded.Member(cfg.Node)
	if ip, err := netip.ParseAddr(self.Host()); err == nil && !ip.IsLoopback() && !slices.Contains(ownAddresses(), ip) {
		return []string{cfg.Problem("etcd.embedded.members", "this host does not have %s, the address of %s, so its etcd member would wait for that; correct the address, or `node`", ip, cfg.Node).String()}
	}
	return nil
}
