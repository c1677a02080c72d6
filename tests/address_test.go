package tests

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func dualStack() []netip.Addr { return []netip.Addr{lab.Floating4(0), lab.Floating6(0)} }

// waitAnnounced waits until the node has announced every floating address after since.
func waitAnnounced(g *harness.Group, sniffer *lab.Sniffer, n *harness.Node, since time.Time) {
	for _, addr := range g.Addresses {
		g.Wait(n.Name+" to announce "+addr.String(), func() bool {
			return slices.ContainsFunc(sniffer.Announcements(), func(a lab.Announcement) bool {
				return a.Host == n.Name && a.Addr == addr && a.Time.After(since)
			})
		})
	}
}

// waitCached waits until the operator's host has mac for addr in its neighbour cache.
func waitCached(g *harness.Group, addr netip.Addr, mac net.HardwareAddr) {
	g.Wait("the client to learn that "+addr.String()+" is at "+mac.String(), func() bool {
		neighbours, err := g.Operator.NS.Netlink().NeighList(g.Operator.Link().Attrs().Index, netlink.FAMILY_ALL)
		return err == nil && slices.ContainsFunc(neighbours, func(n netlink.Neigh) bool {
			return n.IP.Equal(addr.AsSlice()) && bytes.Equal(n.HardwareAddr, mac)
		})
	})
}

func TestAddressStaysOffAfterALongFreeze(t *testing.T) {
	t.Parallel()
	// The fence hook only claims success, so nothing but the probe, or the wait
	// that replaces it, keeps the successor from doubling the address.
	for name, probe := range map[string]bool{"probe": true, "no probe": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Nodes: 2, Addresses: dualStack(), Settings: harness.Settings{"vip.probe": probe}})
			old := g.WaitSteady()
			old.Freeze()
			wake := time.Now().Add(3 * harness.LeaseTTL)
			next := g.WaitSuccessor(old)
			time.Sleep(time.Until(wake))

			sniffer, moves := g.Sniff(), len(g.History())
			old.Thaw()
			g.WaitHook(old, harness.BecomeStandby, 1)
			if active := g.WaitSteady(); active != next {
				t.Errorf("%s is active, want %s", active, next)
			}
			if moved := g.History()[moves:]; len(moved) > 0 {
				t.Errorf("addresses moved after %s woke: %v", old, moved)
			}
			for _, a := range sniffer.Announcements() {
				if a.Host == old.Name {
					t.Errorf("%s announced %s after it woke", old, a.Addr)
				}
			}
		})
	}
}

func TestAddressIsReconciledWithNoHook(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Addresses: dualStack()})
	active := g.WaitSteady()
	standby, sniffer, hooks, term := g.Others(active)[0], g.Sniff(), len(g.Hooks()), g.Status().Term

	for _, addr := range g.Addresses {
		end := standby.Exempt("the address is added by hand")
		g.Must(standby.Host.AddAddress(addr))
		// Not WaitReleased: the kernel reports a new IPv6 address only some time after the call.
		g.Wait(addr.String()+" to come and go", func() bool { return slices.Contains(g.History().Of(addr).Moves(), "-"+standby.Name) })
		end()
		g.Wait("the removal of "+addr.String()+" to be logged", func() bool {
			return slices.ContainsFunc(strings.Split(standby.Log(), "\n"), func(line string) bool {
				return strings.Contains(line, "removed a floating address") && strings.Contains(line, addr.String())
			})
		})
	}

	// Scheduled announcements go on for a while, so only a new burst shows that baton reacted.
	for _, addr := range g.Addresses {
		g.Wait("a pause in the announcements", func() bool {
			seen := sniffer.Announcements()
			return len(seen) == 0 || time.Since(seen[len(seen)-1].Time) > 600*time.Millisecond
		})
		deleted := time.Now()
		g.Must(active.Host.DeleteAddress(addr))
		g.WaitHolder(active)
		waitAnnounced(g, sniffer, active, deleted)
		g.Wait("the first announcement of "+addr.String()+" to be repeated at once", func() bool {
			var last time.Time
			for _, a := range sniffer.Announcements() {
				if a.Addr != addr || a.Time.Before(deleted) {
					continue
				}
				if gap := a.Time.Sub(last); gap > 10*time.Millisecond && gap < 900*time.Millisecond {
					return true
				}
				last = a.Time
			}
			return false
		})
	}

	for _, addr := range g.Addresses {
		g.WaitAnswer(g.StartClient(addr), active)
	}
	if ran, status := g.Hooks()[hooks:], g.Status(); len(ran) > 0 || status.Term != term {
		t.Errorf("hooks %v ran, and term %d became %d", ran, term, status.Term)
	}
}

func TestAddressIsAnnouncedAfterAMACChange(t *testing.T) {
	t.Parallel()
	// Heartbeats and etcd use the other link, whose MAC stays.
	g := harness.New(t, harness.Options{Nodes: 2, Management: true, Addresses: dualStack()})
	active := g.WaitSteady()
	for _, addr := range g.Addresses {
		client := g.StartClient(addr)
		g.WaitAnswer(client, active)
		client.Stop() // an idle client never asks, so only an announcement can tell it
	}
	mac := net.HardwareAddr{0x02, 0xba, 0x70, 0, 0, 1}
	g.Undisturbed(0, func() {
		g.Must(active.Host.NS.Netlink().LinkSetHardwareAddr(active.Host.Link(), mac))
		for _, addr := range g.Addresses {
			waitCached(g, addr, mac)
			g.WaitAnswer(g.StartClient(addr), active)
		}
	})
}

func TestAddressIsAnnouncedAgainToAClientThatWasDeaf(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2})
	old := g.WaitSteady()
	client := g.StartClient(g.Addresses[0])
	g.WaitAnswer(client, old)

	// The client stays mute for longer, so that it cannot repair its cache by asking.
	deaf, mute := lab.Rule{To: g.Operator, Only: lab.ARP}, lab.Rule{From: g.Operator, Only: lab.ARP}
	g.Block(deaf, mute)
	old.Stop()
	next := g.WaitHolder(g.Others(old)...)
	g.Stays(3*time.Second, "the client misses the failover", func() bool { return client.Latest().Host == old.Name })
	g.Must(g.Lab.Unblock(deaf))
	waitCached(g, g.Addresses[0], next.Host.Link().Attrs().HardwareAddr)
	g.Unblock()
	g.WaitAnswer(client, next)
}

func TestAddressLeavesALinkThatFails(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Management: true, Addresses: dualStack()})
	first := g.WaitSteady()
	second := g.Others(first)[0]
	client := g.StartClient(g.Addresses[0])

	first.Unplug()
	g.WaitActive(second)
	g.WaitAnswer(client, second)
	if reason := g.WaitHook(first, harness.BecomeStandby, 1).Env["BATON_REASON"]; !strings.Contains(reason, lab.ServiceLink) {
		t.Errorf("the reason for retiring, %q, does not name the link", reason)
	}

	g.Must(second.Host.NS.Netlink().LinkSetDown(second.Host.Link()))
	g.WaitHook(second, harness.BecomeStandby, 1)
	g.WaitReleased(second)
	g.WaitStatus("status to blame the links", func(s harness.Status) bool {
		return s.Active == "" && strings.Contains(s.Blocked, lab.ServiceLink)
	})

	g.Must(second.Host.NS.Netlink().LinkSetUp(second.Host.Link()))
	g.WaitActive(second)
	g.WaitAnswer(client, second)
	first.Heal()
	g.WaitSteady()

	want := []string{first.Name + ":become_active", second.Name + ":become_active", second.Name + ":become_active"}
	if got := g.Hooks().Of(harness.BecomeActive, harness.TriggerFence).Names(); !slices.Equal(got, want) {
		t.Errorf("hooks %v, want %v: a node that still reaches etcd releases, and needs no fence", got, want)
	}
}

func TestAddressChangesSpareOtherAddresses(t *testing.T) {
	t.Parallel()
	// Linux deletes a subnet's later addresses with its first, which here is baton's.
	first := netip.MustParseAddr("203.0.113.100")
	g := harness.New(t, harness.Options{
		Nodes: 1, Addresses: append(dualStack(), first),
		Settings: harness.Settings{
			"vip.interface": lab.ServiceLink,
			"vip.addresses": []string{lab.Floating4(0).String() + "/24", lab.Floating6(0).String() + "/64", first.String() + "/24"},
		},
	})
	n := g.WaitSteady()
	others := []netip.Addr{n.Host.IP4, n.Host.IP6}
	add := func(prefix string) {
		addr, err := netlink.ParseAddr(prefix)
		g.Must(err)
		g.Must(n.Host.NS.Netlink().AddrAdd(n.Host.Link(), addr))
		others = append(others, netip.MustParsePrefix(prefix).Addr())
	}
	for _, prefix := range []string{"203.0.113.7/24", "192.0.2.200/24", "192.0.2.201/32"} {
		add(prefix)
	}
	g.Must(n.Host.AddAddress(lab.Floating6(1)))
	others = append(others, lab.Floating6(1))

	n.Kill()
	g.WaitReleased(n) // by the kernel
	n.Start()
	g.WaitActive(n)
	n.Stop()
	g.WaitReleased(n) // by baton

	history, err := g.Lab.Addresses.History()
	g.Must(err)
	for _, addr := range others {
		if got := history.Of(addr).Moves(); !slices.Equal(got, []string{"+" + n.Name}) {
			t.Errorf("%s: %v, want it added once and never removed", addr, got)
		}
	}
}

func TestAddressComesBeforeTheHookOnlyIfAsked(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{
		Nodes: 2, Manual: true, NodeSettings: map[string]harness.Settings{"b": {"vip.before_hook": true}},
	})
	a, b := g.Node("a"), g.Node("b")
	gateA, openA := g.Gate()
	gateB, openB := g.Gate()
	a.SetHook(harness.BecomeActive, gateA)
	b.SetHook(harness.BecomeActive, gateB+"\nexit 1")

	a.Start()
	g.WaitHookBegin(a, harness.BecomeActive, 1)
	g.Stays(300*time.Millisecond, "a waits for its hook", func() bool { return !a.Holds() })
	openA()
	g.WaitActive(a)

	b.Start()
	g.WaitSteady()
	gateDemotion, openDemotion := g.Gate()
	b.SetHook(harness.BecomeStandby, gateDemotion)
	a.Stop()
	g.WaitHookBegin(b, harness.BecomeActive, 1)
	if !b.Holds() {
		t.Error("b's become_active began without the address")
	}
	if active := g.Status().Active; active != "" {
		t.Errorf("status calls %s active before become_active has ended", active)
	}
	openB()
	g.WaitHookBegin(b, harness.BecomeStandby, 1)
	if b.Holds() {
		t.Error("b kept the address after become_active failed")
	}
	b.SetHook(harness.BecomeActive, "true")
	openDemotion()
	g.WaitActive(b)
}

func TestAddressWaitsWhileAForeignHostAnswers(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Addresses: dualStack()})
	n, stranger := g.Node("a"), g.AddHost("stranger")
	mac := stranger.Link().Attrs().HardwareAddr.String()
	for _, addr := range g.Addresses {
		g.Must(stranger.AddAddress(addr))
	}
	n.Start()
	for _, addr := range g.Addresses {
		g.WaitStatus("status to name the host that answers, and the way out", func(s harness.Status) bool {
			return s.Active == "" && strings.Contains(s.Blocked, mac) && strings.Contains(s.Blocked, "vip.probe")
		})
		g.Stays(time.Second, "no hook runs", func() bool { return len(g.Hooks()) == 0 })
		g.Must(stranger.DeleteAddress(addr))
	}
	g.WaitActive(n)
}

func TestAddressIsTakenDespiteAnAnswerWithTheProbeOff(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Settings: harness.Settings{"vip.probe": false}})
	proxy := g.AddHost("proxy")
	g.Exempt(proxy, "it stands for a router with proxy ARP")
	g.Must(proxy.AddAddress(g.Addresses[0]))
	g.Start()
	g.WaitActive()
}
