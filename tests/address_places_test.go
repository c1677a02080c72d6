//go:build long || system

package tests

import (
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// farAddress is in no subnet of the nodes, so only its entry can say where it goes.
var farAddress = netip.MustParsePrefix("203.0.113.100/24")

func placedAddresses(farLink, label string) harness.Settings {
	return harness.Settings{"vip.addresses": []map[string]string{
		{"address": farAddress.String(), "interface": farLink},
		{"address": lab.Floating4(0).String(), "label": label},
	}}
}

func twoInterfaces(t *testing.T, gated bool) (g *harness.Group, a, b *harness.Node) {
	settings := harness.RoomyTimings()
	settings["vip.addresses"] = placedAddresses(lab.ManagementLink, "eth0:web")["vip.addresses"]
	g = harness.New(t, harness.Options{
		Nodes: 2, Manual: true, Management: true, Gated: gated, Settings: settings, Addresses: []netip.Addr{farAddress.Addr(), lab.Floating4(0)},
	})
	g.Must(g.Operator.NS.Netlink().AddrAdd(linkOf(g, g.Operator, lab.ManagementLink), parseAddr(g, "203.0.113.1/24")))
	return g, g.Node("a"), g.Node("b")
}

func linkOf(g *harness.Group, h *lab.Host, name string) netlink.Link {
	link, err := h.NS.Netlink().LinkByName(name)
	g.Must(err)
	return link
}

func parseAddr(g *harness.Group, text string) *netlink.Addr {
	addr, err := netlink.ParseAddr(text)
	g.Must(err)
	return addr
}

func waitPlaced(g *harness.Group, n *harness.Node, farLink, label string) {
	g.Wait(n.Name+" to have its addresses as "+farLink+" and "+label, func() bool {
		return slices.Equal(linksWith(g, n, farAddress.Addr()), []string{farLink}) && slices.Equal(linksWith(g, n, lab.Floating4(0)), []string{label})
	})
}

func TestEachAddressIsServedOnItsOwnInterface(t *testing.T) {
	t.Parallel()
	g, a, b := twoInterfaces(t, false)
	wantPhrases(t, a.Run("check").Stdout, "203.0.113.100/24 on eth1", "192.0.2.100/32 on eth0")
	mistake := a.Run("check", "--set", "vip.addresses={address: 203.0.113.100/24, interface: eth9}")
	wantPhrases(t, mistake.Stderr, `no interface "eth9" for 203.0.113.100`, "eth1 (198.51.100.0/24")

	// The probe asks on eth1, where alone this machine answers.
	squatter := g.AddHost("squatter")
	g.Exempt(squatter, "it has the address by hand")
	link := linkOf(g, squatter, lab.ManagementLink)
	g.Must(squatter.NS.Netlink().LinkSetDown(squatter.Link()), squatter.NS.Netlink().AddrAdd(link, parseAddr(g, farAddress.String())))
	a.Start()
	waitStatusMentions(g, link.Attrs().HardwareAddr.String(), true)
	g.Must(squatter.NS.Netlink().AddrDel(link, parseAddr(g, farAddress.String())))
	waitPlaced(g, a, "eth1", "eth0:web")
	b.Start()
	g.WaitSteady()
	client := g.StartClient(farAddress.Addr())
	g.WaitAnswer(client, a)
	client.Stop() // so that only an announcement can change what its host has cached

	// The guard takes both off before it demotes.
	demotion, demote := g.Gate()
	a.SetHook(harness.BecomeStandby, demotion)
	a.Signal(syscall.SIGKILL)
	g.WaitHookBegin(a, harness.BecomeStandby, 1)
	if left := slices.Concat(linksWith(g, a, farAddress.Addr()), linksWith(g, a, lab.Floating4(0))); len(left) > 0 {
		t.Errorf("the demotion began with addresses on %v", left)
	}
	demote()
	waitPlaced(g, b, "eth1", "eth0:web")
	mac := linkOf(g, b.Host, lab.ManagementLink).Attrs().HardwareAddr.String()
	g.Wait("b to announce on eth1", func() bool {
		neighbours, _ := g.Operator.NS.Netlink().NeighList(linkOf(g, g.Operator, lab.ManagementLink).Attrs().Index, netlink.FAMILY_V4)
		return slices.ContainsFunc(neighbours, func(n netlink.Neigh) bool {
			return n.IP.Equal(farAddress.Addr().AsSlice()) && n.HardwareAddr.String() == mac
		})
	})
}

func TestAnAddressChangesItsInterfaceAndLabelUnderATerm(t *testing.T) {
	t.Parallel()
	g, a, b := twoInterfaces(t, false)
	g.StartWithActive(a)
	addLink(g, a, &netlink.Macvlan{LinkAttrs: netlink.LinkAttrs{Name: "far0", ParentIndex: linkOf(g, a.Host, lab.ManagementLink).Attrs().Index}})

	a.Set(placedAddresses("far9", "eth0:web"))
	if said := hangUp(g, a, reloadFailed); !strings.Contains(said, "far9") {
		t.Errorf("the refusal should name the interface: %s", said)
	}
	changeByReload(g, a, placedAddresses("far0", "eth0:www"))
	waitPlaced(g, a, "far0", "eth0:www")
	changeByPausedRestart(g, a, placedAddresses("eth1", "eth0:www"))
	waitPlaced(g, a, "eth1", "eth0:www")
	changeByPausedReload(g, a, placedAddresses("far0", "eth0:www"))
	waitPlaced(g, a, "far0", "eth0:www")
	g.WaitSteady()
	wantRuns(t, g, a, harness.BecomeStandby, 0)
	if moves := g.History().Of(farAddress.Addr()).Moves(); !slices.Equal(moves, []string{"+a"}) {
		t.Errorf("the address was off while it changed interface: %v", moves)
	}

	// The loss of one address's link moves them all.
	g.Must(a.Host.NS.Netlink().LinkSetDown(linkOf(g, a.Host, "far0")))
	g.WaitActive(b)
	g.WaitReleased(a)
	waitStatusMentions(g, "far0", true)
}

func TestGateHidesAnAddressOnASecondInterface(t *testing.T) {
	t.Parallel()
	g, a, b := twoInterfaces(t, true)
	g.StartWithActive(a)
	caller := g.Call(g.Operator, farAddress.Addr(), harness.UngatedDatagrams, 20*time.Millisecond)
	g.WaitReply(a, caller)
	a.Freeze()
	promoted := g.WaitHookBegin(b, harness.BecomeActive, 1).Begin
	g.WaitReply(b, caller)
	if late := caller.Replies(a, promoted, time.Now()); len(late) > 0 {
		t.Errorf("a answered on eth1 after b was promoted: %v", late)
	}
}
