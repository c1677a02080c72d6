package tests

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func TestAddressesComeAndGoUnderOneTerm(t *testing.T) {
	t.Parallel()
	first, second := lab.Floating4(0), lab.Floating4(1)
	for name, apply := range map[string]func(*harness.Group, *harness.Node){
		"reload": func(g *harness.Group, n *harness.Node) { hangUp(g, n, reloadDone) },
		"paused restart": func(g *harness.Group, n *harness.Node) {
			g.MustRun("pause")
			n.Stop()
			n.Start()
			g.WaitStatus("the node to be back", func(s harness.Status) bool { return s.Member(n).FitActive })
			g.MustRun("resume")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Nodes: 1, HooksOnly: true, Settings: harness.RoomyTimings()})
			n := g.WaitSteady()
			for _, want := range [][]netip.Addr{{first}, {first, second}, {second}, {}, {first}} {
				n.Set(harness.Settings{"vip.addresses": want})
				apply(g, n)
				for _, addr := range []netip.Addr{first, second} {
					g.Wait(addr.String()+" to follow the file", func() bool { return len(linksWith(g, n, addr)) == 1 == slices.Contains(want, addr) })
				}
			}
			wantHookOrder(t, g.Hooks().Of(harness.BecomeActive, harness.BecomeStandby), "a:become_active")
			history, err := g.Lab.Addresses.History()
			g.Must(err)
			if got := history.Of(first, second).Moves(); !slices.Equal(got, []string{"+a", "+a", "-a", "-a", "+a"}) {
				t.Errorf("the addresses went %v", got)
			}
		})
	}
}

// linksWith names the node's interfaces that have addr, once for each copy.
func linksWith(g *harness.Group, n *harness.Node, addr netip.Addr) (names []string) {
	var addrs []netlink.Addr
	g.Wait("a whole list of addresses", func() bool {
		var err error
		addrs, err = n.Host.NS.Netlink().AddrList(nil, netlink.FAMILY_V4)
		return err == nil
	})
	for _, a := range addrs {
		if a.IP.Equal(addr.AsSlice()) {
			names = append(names, a.Label)
		}
	}
	return names
}
