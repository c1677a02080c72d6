package vip

import (
	"bytes"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"baton/internal/sim/lab/netns"
	"baton/internal/sys/clock"
)

func TestMain(m *testing.M) { netns.Main(m) }

const (
	vip4 = "192.0.2.100/32"
	vip6 = "2001:db8::100/128"
	// patience is shorter than the slow poll, so that a test cannot pass on the poll alone.
	patience = 8 * time.Second
)

// node is a namespace with an eth0. It is inspected through the netlink library, not the code under test.
type node struct {
	t  *testing.T
	ns *netns.NS
	nl *netlink.Handle

	mu    sync.Mutex
	log   bytes.Buffer
	links []string // each report: "up", or why not
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func inAnHour() time.Duration { return clock.Now() + time.Hour }

func onEth0(prefixes ...string) (addrs []Address) {
	for _, p := range prefixes {
		addrs = append(addrs, Address{Prefix: netip.MustParsePrefix(p), Interface: "eth0"})
	}
	return addrs
}

func newNode(t *testing.T) *node {
	ns, err := netns.New()
	must(t, err)
	t.Cleanup(ns.Close)
	n := &node{t: t, ns: ns, nl: ns.Netlink()}
	n.sysctl("ipv4/conf/all/promote_secondaries", "0")
	n.sysctl("ipv4/conf/default/promote_secondaries", "0")
	return n
}

// bare returns two linked nodes with no addresses.
func bare(t *testing.T) (a, b *node) {
	t.Parallel()
	a, b = newNode(t), newNode(t)
	connect(a, b, "eth0")
	return a, b
}

// pair returns two linked nodes on the subnets of vip4 and vip6.
func pair(t *testing.T) (a, b *node) {
	a, b = bare(t)
	a.add("eth0", "192.0.2.1/24", "2001:db8::1/64")
	b.add("eth0", "192.0.2.2/24", "2001:db8::2/64")
	return a, b
}

func connect(a, b *node, name string) {
	_, _, err := netns.Veth(a.ns, name, b.ns, name)
	must(a.t, err)
	eventually(a.t, "the link runs", func() bool {
		return a.link(name).Attrs().OperState == netlink.OperUp && b.link(name).Attrs().OperState == netlink.OperUp
	})
}

func (n *node) sysctl(name, value string) {
	must(n.t, n.ns.Do(func() error { return os.WriteFile("/proc/sys/net/"+name, []byte(value), 0o600) }))
}

func (n *node) link(name string) netlink.Link {
	l, err := n.nl.LinkByName(name)
	must(n.t, err)
	return l
}

func (n *node) mac() string { return n.link("eth0").Attrs().HardwareAddr.String() }

func (n *node) add(name string, prefixes ...string) {
	for _, p := range prefixes {
		addr, err := netlink.ParseAddr(p)
		must(n.t, err)
		addr.Flags = 2 // no duplicate detection
		must(n.t, n.nl.AddrAdd(n.link(name), addr))
	}
}

func (n *node) del(prefix string) {
	addr, err := netlink.ParseAddr(prefix)
	must(n.t, err)
	must(n.t, n.nl.AddrDel(n.link("eth0"), addr))
}

func (n *node) find(prefix string) *netlink.Addr {
	addrs, err := n.nl.AddrList(nil, netlink.FAMILY_ALL)
	for err != nil && strings.Contains(err.Error(), "inconsistent") {
		addrs, err = n.nl.AddrList(nil, netlink.FAMILY_ALL)
	}
	must(n.t, err)
	if i := slices.IndexFunc(addrs, func(a netlink.Addr) bool { return a.IPNet.String() == prefix }); i >= 0 {
		return &addrs[i]
	}
	return nil
}

func (n *node) has(prefix string) bool { return n.find(prefix) != nil }

func (n *node) expect(want bool, prefixes ...string) {
	n.t.Helper()
	for _, p := range prefixes {
		if n.has(p) != want {
			n.t.Fatalf("%s present: %t, want %t", p, !want, want)
		}
	}
}

func ipOf(prefix string) net.IP { return netip.MustParsePrefix(prefix).Addr().AsSlice() }

// mislead points n's neighbour cache at a former holder.
func (n *node) mislead(prefixes ...string) {
	for _, p := range prefixes {
		must(n.t, n.nl.NeighSet(&netlink.Neigh{
			LinkIndex: n.link("eth0").Attrs().Index, IP: ipOf(p), State: netlink.NUD_STALE, HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, 9},
		}))
	}
}

func (n *node) cached(prefix string) string {
	neighbours, err := n.nl.NeighList(0, netlink.FAMILY_ALL)
	must(n.t, err)
	for _, neighbour := range neighbours {
		if neighbour.IP.Equal(ipOf(prefix)) {
			return neighbour.HardwareAddr.String()
		}
	}
	return ""
}

func (n *node) learns(holder *node, prefixes ...string) {
	n.t.Helper()
	for _, p := range prefixes {
		eventually(n.t, p+" is announced", func() bool { return n.cached(p) == holder.mac() })
	}
}

func (n *node) host() (h *Host) {
	must(n.t, n.ns.Do(func() (err error) { h, err = NewHost(); return err }))
	n.t.Cleanup(h.Close)
	return h
}

func (n *node) manage(prefixes ...string) *Manager {
	return n.host().NewManager(onEth0(prefixes...), Options{
		Logger: slog.New(slog.NewTextHandler(n, nil)),
		OnLink: func(up bool, why string) {
			n.mu.Lock()
			defer n.mu.Unlock()
			if up {
				why = "up"
			}
			n.links = append(n.links, why)
		},
	})
}

func (n *node) Write(line []byte) (int, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.log.Write(line)
}

func (n *node) logged() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.log.String()
}

func (n *node) logs(text string) {
	n.t.Helper()
	eventually(n.t, "the log says "+text, func() bool { return strings.Contains(n.logged(), text) })
}

func (n *node) reports(text string) {
	n.t.Helper()
	eventually(n.t, "the link is reported as "+text, func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		return len(n.links) > 0 && strings.Contains(n.links[len(n.links)-1], text)
	})
}

// skipToSlowRefresh skips to the slow refresh, so that the next announcement must have a new cause.
func skipToSlowRefresh(m *Manager) {
	m.mu.Lock()
	defer m.unlock()
	m.announceAt = inAnHour()
}
