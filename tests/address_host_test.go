//go:build long || system

package tests

import (
	"cmp"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func ownAddress(g *harness.Group, n *harness.Node) *netlink.Addr {
	addr, err := netlink.ParseAddr(n.Host.IP4.String() + "/24")
	g.Must(err)
	return addr
}

func addLink(g *harness.Group, n *harness.Node, link netlink.Link) {
	g.Must(n.Host.NS.Netlink().LinkAdd(link), n.Host.NS.Netlink().LinkSetUp(link))
}

func TestAddressWaitsForAHostThatIsNotReady(t *testing.T) {
	t.Parallel()
	late := netip.MustParseAddr("192.0.2.99")
	for name, test := range map[string]struct {
		settings  harness.Settings
		says      string
		checkSays string // if it differs
		// unready returns the step that completes the boot.
		unready func(g *harness.Group, n *harness.Node) func() error
	}{
		"no address": {says: "no interface has a subnet", unready: func(g *harness.Group, n *harness.Node) func() error {
			g.Must(n.Host.NS.Netlink().AddrDel(n.Host.Link(), ownAddress(g, n)))
			return func() error { return n.Host.NS.Netlink().AddrAdd(n.Host.Link(), ownAddress(g, n)) }
		}},
		"no interface": {settings: harness.Settings{"vip.interface": "late0"}, says: "late0 does not exist", checkSays: `no interface "late0"`, unready: func(g *harness.Group, n *harness.Node) func() error {
			return func() error {
				addLink(g, n, &netlink.Macvlan{LinkAttrs: netlink.LinkAttrs{Name: "late0", ParentIndex: n.Host.Link().Attrs().Index}})
				return nil
			}
		}},
		"no IPv6": {settings: harness.Settings{"vip.interface": lab.ServiceLink}, says: "disable_ipv6", unready: func(g *harness.Group, n *harness.Node) func() error {
			disable := func(value string) error {
				return n.Host.NS.Do(func() error { return os.WriteFile("/proc/sys/net/ipv6/conf/eth0/disable_ipv6", []byte(value), 0) })
			}
			g.Must(disable("1"))
			return func() error { return disable("0") }
		}},
		"no listen address": {
			settings: harness.Settings{"http.listen": late.String() + ":8080", "heartbeat.listen": late.String() + ":7000"}, says: "has no address 192.0.2.99",
			unready: func(g *harness.Group, n *harness.Node) func() error {
				return func() error {
					g.Must(n.Host.AddAddress(late))
					conn, err := g.Operator.Dial(g.Context(), "tcp", late.String()+":8080")
					g.Must(err)
					return conn.Close()
				}
			}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Management: true, Addresses: dualStack(), Settings: test.settings})
			n := g.Node("a")
			finishBoot := test.unready(g, n)
			if r := n.Run("check"); r.Code == 0 || !strings.Contains(r.Stderr, cmp.Or(test.checkSays, test.says)) {
				t.Errorf("check should report it: %s", r)
			}
			n.Start()
			waitStatusMentions(g, test.says, true)
			g.Must(finishBoot())
			g.WaitActive(n)
			waitStatusMentions(g, test.says, false)
		})
	}
}

// outlivedTimeout gives the address a kernel lifetime of 3 s, so that a dead holder keeps it past its term.
const outlivedTimeout = "1700ms"

func waitRefreshed(g *harness.Group, n *harness.Node) {
	g.Wait("the address to have most of its lifetime left", func() bool {
		addrs, _ := n.Host.NS.Netlink().AddrList(nil, netlink.FAMILY_V4)
		return slices.ContainsFunc(addrs, func(a netlink.Addr) bool { return a.IP.Equal(g.Addresses[0].AsSlice()) && a.ValidLft >= 3 })
	})
}

// bridge moves the node's own address to a new bridge over its service link, as a hypervisor's set-up does.
func bridge(g *harness.Group, n *harness.Node) {
	nl, br := n.Host.NS.Netlink(), &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}}
	addLink(g, n, br)
	g.Must(nl.LinkSetMaster(n.Host.Link(), br), nl.AddrDel(n.Host.Link(), ownAddress(g, n)), nl.AddrAdd(br, ownAddress(g, n)))
}

func TestAddressFollowsTheHostOntoABridge(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Management: true, Settings: harness.Settings{"failover_timeout": outlivedTimeout}})
	bridge(g, b)
	waitRefreshed(g, a)
	a.Kill() // its kernel keeps the address for a while, which only the probe can tell
	g.WaitActive(b)
	g.WaitAnswer(g.StartClient(g.Addresses[0]), b)
	if got := linksWith(g, b, g.Addresses[0]); !slices.Equal(got, []string{"br0"}) {
		t.Errorf("the address is on %v, want br0", got)
	}
}

func TestAddressIsNotTakenOnABridgePort(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Management: true, Settings: harness.Settings{"vip.interface": lab.ServiceLink}})
	bridge(g, b)
	waitStatusMentions(g, "port of a bridge", true)
	a.Stop()
	g.Stays(time.Second, "b stays out", func() bool { return len(g.Hooks().On(b).Of(harness.BecomeActive)) == 0 })
}

func TestAddressIsWaitedOutWhereNobodyCanBeAsked(t *testing.T) {
	t.Parallel()
	for link, prepare := range map[string]func(*testing.T, *harness.Group, *harness.Node){
		"lo": func(*testing.T, *harness.Group, *harness.Node) {},
		"eth0": func(_ *testing.T, g *harness.Group, n *harness.Node) {
			g.Must(n.Host.NS.Netlink().LinkSetARPOff(n.Host.Link()))
		},
		"tun0": func(t *testing.T, g *harness.Group, n *harness.Node) {
			tun := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tun0"}, Mode: netlink.TUNTAP_MODE_TUN, Queues: 1, NonPersist: true}
			if err := n.Host.NS.Do(func() error { return netlink.LinkAdd(tun) }); err != nil {
				harness.Unavailable(t, err)
			}
			t.Cleanup(func() { tun.Fds[0].Close() })
			g.Must(n.Host.NS.Netlink().LinkSetUp(tun))
		},
	} {
		t.Run(link, func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Management: true,
				Settings: harness.Settings{"vip.interface": link, "failover_timeout": outlivedTimeout}})
			a, b := g.Node("a"), g.Node("b")
			prepare(t, g, a)
			prepare(t, g, b)
			g.StartWithActive(a)
			waitRefreshed(g, a)
			a.Freeze()
			g.WaitActive(b)
			if got := g.History().Moves(); !slices.Equal(got, []string{"+a", "-a", "+b"}) {
				t.Errorf("the address went %v", got)
			}
		})
	}
}

func TestAddressStaysThroughAShortLossOfCarrier(t *testing.T) {
	t.Parallel()
	g, a, _ := groupLedByA(t, harness.Options{Nodes: 2, Management: true, Addresses: dualStack(),
		Settings: harness.Settings{"failover_timeout": "10s", "lease_ttl": "20s"}})
	sniffer := g.Sniff()
	g.Undisturbed(time.Second, func() {
		a.Unplug()
		g.WaitLog(a, "no carrier")
		healed := time.Now()
		a.Heal()
		waitAnnounced(g, sniffer, a, healed)
	})
}

func TestAddressWarnsOfALinkThatNothingWatches(t *testing.T) {
	t.Parallel()
	const warning = "nothing watches eth0"
	g := harness.New(t, harness.Options{Nodes: 1, Management: true})
	n := g.WaitSteady()
	waitStatusMentions(g, warning, true)
	wantPhrases(t, n.Run("check").Stderr, warning)
	n.Set(harness.Settings{"health.active": "test -n eth0"})
	hangUp(g, n, reloadDone)
	waitStatusMentions(g, warning, false)
}

func TestAddressWarnsOfNoRouteBack(t *testing.T) {
	t.Parallel()
	const warning = "eth0 has no route back"
	foreign := netip.MustParseAddr("203.0.113.100")
	g := harness.New(t, harness.Options{Nodes: 1, Addresses: []netip.Addr{foreign}, Settings: harness.Settings{"vip.interface": lab.ServiceLink}})
	n := g.WaitSteady()
	wantPhrases(t, n.Run("check").Stderr, warning, "203.0.113.100/24")
	waitStatusMentions(g, warning, true)
	n.Set(harness.Settings{"vip.addresses": "203.0.113.100/24"})
	g.Undisturbed(0, func() {
		hangUp(g, n, reloadDone)
		waitStatusMentions(g, warning, false)
	})
	if r := n.Run("check"); r.Code != 0 || strings.Contains(r.Stderr, "eth0") {
		t.Errorf("a sound network is warned of: %s", r)
	}
}

func TestAddressGetsItsRoutesBack(t *testing.T) {
	t.Parallel()
	foreign := netip.MustParseAddr("203.0.113.100")
	g := harness.New(t, harness.Options{Nodes: 1, Addresses: []netip.Addr{foreign}, Settings: harness.Settings{"vip.interface": lab.ServiceLink}})
	n := g.WaitSteady()
	nl, client := n.Host.NS.Netlink(), net.ParseIP("203.0.113.7")
	g.Must(nl.RouteAdd(&netlink.Route{LinkIndex: n.Host.Link().Attrs().Index, Src: foreign.AsSlice(), Dst: &net.IPNet{IP: client, Mask: net.CIDRMask(32, 32)}}))
	for range 2 { // a route that was put back is looked after too
		g.Must(n.Host.DeleteAddress(foreign))
		g.Wait("the route to be back", func() bool { _, err := nl.RouteGet(client); return err == nil })
	}
}

func TestAddressIsNeverTheSourceOfTheHostsTraffic(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Settings: harness.Settings{"vip.addresses": lab.Floating4(0).String() + "/29"}})
	n := g.WaitSteady()
	for _, neighbour := range []string{"192.0.2.97", "192.0.2.103", "192.0.2.200"} { // the second is the /29's broadcast address
		routes, err := n.Host.NS.Netlink().RouteGet(net.ParseIP(neighbour))
		g.Must(err)
		if source := routes[0].Src.String(); source != n.Host.IP4.String() {
			t.Errorf("traffic to %s leaves from %s", neighbour, source)
		}
	}
	g.WaitAnswer(g.StartClient(g.Addresses[0]), n)
}

func TestAddressChangesItsInterfaceInAPausedRestart(t *testing.T) {
	t.Parallel()
	g, a, _ := groupLedByA(t, harness.Options{Nodes: 2, Management: true})
	addLink(g, a, &netlink.Macvlan{LinkAttrs: netlink.LinkAttrs{Name: "new0", ParentIndex: a.Host.Link().Attrs().Index}})
	for _, step := range []struct{ name, want string }{{"missing0", lab.ServiceLink}, {"new0", "new0"}} {
		g.MustRun("pause")
		a.Stop()
		a.Set(harness.Settings{"vip.interface": step.name, "vip.addresses": g.Addresses[0].String() + "/24"})
		a.Start()
		waitStatusMentions(g, "stays on eth0", step.name != step.want)
		g.Wait("one copy, on "+step.want, func() bool { return slices.Equal(linksWith(g, a, g.Addresses[0]), []string{step.want}) })
		g.MustRun("resume")
		g.WaitActive(a)
	}
	wantHookOrder(t, g.Hooks().Of(harness.BecomeActive, harness.BecomeStandby), "a:become_active")
	if got := g.History().Moves(); !slices.Equal(got, []string{"+a"}) {
		t.Errorf("the address went %v", got)
	}
}

func TestAddressThatCannotBeServedIsNotAddedByReload(t *testing.T) {
	t.Parallel()
	g, a, _ := groupLedByA(t, harness.Options{Nodes: 2})
	g.Undisturbed(time.Second, func() {
		a.Set(harness.Settings{"vip.addresses": []string{g.Addresses[0].String(), "203.0.113.100"}})
		wantPhrases(t, hangUp(g, a, reloadFailed), "no interface has a subnet that holds 203.0.113.100")
	})
}

func TestAddressThatCannotBeServedIsNotAddedByAPausedRestart(t *testing.T) {
	t.Parallel()
	g, a, _ := groupLedByA(t, harness.Options{Nodes: 2})
	g.MustRun("pause")
	a.Stop()
	g.Undisturbed(0, func() {
		a.Set(harness.Settings{"vip.probe": false, "vip.addresses": []string{g.Addresses[0].String(), "203.0.113.100"}})
		wantPhrases(t, a.Run("run").Stderr, "would cost it the role", "no interface has a subnet that holds 203.0.113.100")
		a.Set(harness.Settings{"vip.addresses": g.Addresses[0].String()})
		a.Start()
		g.WaitStatus("a to be back", func(s harness.Status) bool { return s.Member(a).FitActive })
		g.MustRun("resume")
		g.WaitSteady()
	})
}
