package vip

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"baton/internal/hostnet"
	"baton/internal/sys/clock"
	"baton/vip/internal/wire"
)

func (m *Manager) warnings() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return strings.Join(append(m.routes.losses(), m.defence.warning), "")
}

func unavailable(t *testing.T, why string) {
	if os.Getenv("CI") == "true" {
		t.Fatal(why)
	}
	t.Skip(why)
}

func TestSetAddresses(t *testing.T) {
	a, b := pair(t)
	const second = "192.0.2.101/32"
	m := a.manage()
	a.reports("up")
	must(t, m.Hold(inAnHour()))
	b.mislead(vip4, vip6)
	m.SetAddresses(onEth0(vip4, vip6))
	b.learns(a, vip4, vip6)

	m.SetAddresses(onEth0("192.0.2.100/24", "2001:db8::100/64", second))
	a.expect(true, "192.0.2.100/24", "2001:db8::100/64", second)
	a.expect(false, vip4, vip6)

	m.Leave()
	m.SetAddresses(onEth0(second))
	a.expect(false, "192.0.2.100/24", "2001:db8::100/64")
	a.expect(true, second, "192.0.2.1/24")

	must(t, m.Drop())
	must(t, a.manage(vip4).Hold(inAnHour())) // it is now another service's
	m.host.poll()
	a.expect(true, vip4)
	if log := a.logged(); log != "" {
		t.Errorf("changes that were asked for logged: %s", log)
	}
}

func TestProbeForAnAddressOutsideTheSet(t *testing.T) {
	a, b := pair(t)
	b.add("eth0", vip4)
	m, rounds := a.manage(), make(chan ProbeRound, 100)
	m.StartProbe(Probe{Addresses: []Address{{Prefix: netip.MustParsePrefix(vip4)}}, Interval: time.Second, Listen: 200 * time.Millisecond},
		func(r ProbeRound) { rounds <- r })
	eventually(t, "the holder answers", func() bool { return (<-rounds).Answered })
}

func TestProbeOnABridgePortIsNotQuiet(t *testing.T) {
	a, _ := pair(t)
	m := a.manage(vip4)
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}}
	must(t, a.nl.LinkAdd(bridge))
	must(t, a.nl.LinkSetMaster(a.link("eth0"), bridge))
	if r := oneRound(m); r.Err == nil {
		t.Errorf("got %+v", r)
	}
	a.reports("port of a bridge")
}

func TestHeldAddressFollowsItsSubnet(t *testing.T) {
	a, b := pair(t)
	connect(a, b, "eth1")
	m := a.host().NewManager([]Address{{Prefix: netip.MustParsePrefix(vip4)}}, Options{})
	must(t, m.Hold(inAnHour()))
	a.del("192.0.2.1/24")
	a.add("eth1", "192.0.2.1/24")
	eventually(t, "the address has moved", func() bool {
		found := a.find(vip4) // eth0's, if it had one
		return found != nil && found.Label == "eth1"
	})
}

func TestServicesShareAnIPOnDifferentInterfaces(t *testing.T) {
	a, b := pair(t)
	connect(a, b, "eth1")
	on := func(name string) []Address {
		addrs := onEth0(vip4, "fe80::1/64")
		for i := range addrs {
			addrs[i].Interface, addrs[i].Owner = name, hostnet.OwnerOf(name)
		}
		return addrs
	}
	holder := a.host().NewManager(on("eth0"), Options{})
	must(t, holder.Hold(inAnHour()))
	if v, err := holder.host.look(holder.addrs); err != nil || v.Present[holder.addrs[0].Prefix.Addr()][0].Owner == 0 {
		unavailable(t, "this kernel keeps no owner with an address")
	}
	holder.Close() // so that nothing puts them back
	other := a.host().NewManager(on("eth1"), Options{})
	must(t, other.Hold(inAnHour()))
	must(t, other.Drop())
	must(t, a.ns.Do(func() error { return Remove(on("eth1")) }))
	a.expect(true, vip4, "fe80::1/64")
	if label := a.find(vip4).Label; label != "eth0" {
		t.Errorf("the address is on %s", label)
	}
}

func TestTheHostsOwnAddressIsSparedWhenItComesLate(t *testing.T) {
	a, _ := bare(t)
	m := a.manage(vip4)
	must(t, m.Drop())
	a.add("eth0", "192.0.2.100/24")
	a.reports("this host's own address")
	a.reports("ip address del 192.0.2.100/24 dev eth0")
	must(t, a.ns.Do(func() error { return Remove(onEth0(vip4)) }))
	if err := m.Hold(inAnHour()); err == nil {
		t.Error("it was taken for a floating address")
	}
	a.expect(true, "192.0.2.100/24")
}

func TestAddressRanksBehindAHostAddressThatComesLate(t *testing.T) {
	for _, floating := range []string{vip4, "192.0.2.100/29", "192.0.2.100/16"} {
		t.Run(floating, func(t *testing.T) {
			a, _ := bare(t)
			must(t, a.manage(floating).Hold(inAnHour()))
			a.add("eth0", "192.0.2.1/24")
			must(t, a.nl.RouteAdd(&netlink.Route{LinkIndex: a.link("eth0").Attrs().Index, Scope: netlink.SCOPE_LINK,
				Dst: &net.IPNet{IP: net.IPv4zero, Mask: net.CIDRMask(0, 32)}}))
			eventually(t, "all traffic leaves from the host's address", func() bool {
				return a.has(floating) && !slices.ContainsFunc([]string{"192.0.2.97", "192.0.3.1", "203.0.113.1"}, func(to string) bool {
					routes, err := a.nl.RouteGet(net.ParseIP(to))
					return err != nil || routes[0].Src.String() != "192.0.2.1"
				})
			})
		})
	}
}

func TestARouteThatCannotBePutBackIsWarnedOf(t *testing.T) {
	a, _ := pair(t)
	m := a.manage(vip4)
	must(t, m.Hold(inAnHour()))
	must(t, a.nl.RouteAdd(&netlink.Route{Gw: ipOf("192.0.2.2/32"), Src: ipOf(vip4)}))
	a.del("192.0.2.1/24")
	a.del(vip4)
	eventually(t, "the loss is warned of", func() bool { return strings.Contains(m.warnings(), "route to 0.0.0.0/0") })
	a.add("eth0", "192.0.2.1/24")
	eventually(t, "the route is back", func() bool {
		_, err := a.nl.RouteGet(net.ParseIP("203.0.113.1"))
		return err == nil && m.warnings() == ""
	})
}

func TestARouteThatWasDeletedStaysAway(t *testing.T) {
	a, _ := pair(t)
	must(t, a.manage(vip4).Hold(inAnHour()))
	route := &netlink.Route{Gw: ipOf("192.0.2.2/32"), Src: ipOf(vip4)}
	must(t, a.nl.RouteAdd(route))
	must(t, a.nl.RouteDel(route))
	a.del(vip4)
	a.logs("put back a floating address")
	if _, err := a.nl.RouteGet(net.ParseIP("203.0.113.1")); err == nil {
		t.Error("the route is back")
	}
}

func TestDefenceIsPromptAndThenPaced(t *testing.T) {
	for _, p := range []string{vip4, vip6} {
		t.Run(p, func(t *testing.T) {
			a, b := pair(t)
			m, rival := a.manage(p), b.manage(p)
			claim := func() {
				packets, err := wire.Announcements(rival.sites[0].Link, netip.MustParsePrefix(p).Addr())
				must(t, err)
				must(t, rival.host.wire.Send(rival.sites[0].Link, packets[0]))
			}
			must(t, m.Hold(inAnHour()))
			m.mu.Lock()
			m.announced = len(announceGaps) - 1
			m.mu.Unlock()
			skipToSlowRefresh(m)
			b.mislead(p)
			before := clock.Now()
			claim()
			eventually(t, "the rival is named", func() bool { return strings.Contains(m.warnings(), b.mac()) })
			b.learns(a, p)

			claim()
			eventually(t, "the next defence is put off", func() bool {
				m.mu.Lock()
				defer m.mu.Unlock()
				return m.announceAt == m.defence.defendAt && m.announceAt >= before+defendInterval
			})
			must(t, m.Drop())
			if left := m.warnings(); left != "" {
				t.Errorf("a standby warns: %s", left)
			}
		})
	}
}

func TestASilentRivalIsFoundAtTheSlowRefresh(t *testing.T) {
	a, b := pair(t)
	m := a.manage(vip4)
	m.AskWhileHolding(true)
	must(t, m.Hold(inAnHour()))
	b.add("eth0", vip4)
	m.mu.Lock()
	m.announced = len(announceGaps) - 1
	m.unlock()
	eventually(t, "the rival is named", func() bool { return strings.Contains(m.warnings(), b.mac()) })
}

// A request that does not end stalls every other, as a stuck driver does.
func TestDropDoesNotWaitForAStuckKernel(t *testing.T) {
	a, _ := pair(t)
	m := a.manage(vip4)
	must(t, m.Hold(inAnHour()))
	stuck, resume := make(chan struct{}), make(chan struct{})
	stall := sync.OnceFunc(func() { close(stuck); <-resume })
	go func() { _ = m.host.conn.VisitRoutes(func(hostnet.Route, []byte) { stall() }) }()
	<-stuck
	err := m.Drop()
	m.ResetConnections(inAnHour())
	m.StopProbe()
	close(resume)
	if !errors.Is(err, errKernelStuck) {
		t.Errorf("got %v", err)
	}
	eventually(t, "the address comes off after all", func() bool { return !a.has(vip4) })
}

func TestAKernelThatCannotResetIsLoggedOnce(t *testing.T) {
	a, _ := pair(t)
	m := a.manage(vip4)
	m.host.sockets.Close()
	must(t, m.Hold(inAnHour()))
	eventually(t, "the log says so", func() bool {
		m.ResetConnections(inAnHour())
		return strings.Contains(a.logged(), "CONFIG_INET_DIAG_DESTROY")
	})
	m.ResetConnections(inAnHour())
	a.del(vip4)
	a.logs("put back")
	if got := strings.Count(a.logged(), "cannot reset"); got != 1 {
		t.Errorf("logged %d times", got)
	}
}

func TestACoveringSubnetDrawsTheAddressOnlyFromAPort(t *testing.T) {
	a, _ := pair(t)
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0", Flags: net.FlagUp}}
	must(t, a.nl.LinkAdd(bridge))
	a.add("br0", "192.0.0.1/8")
	goesOn := func(name string) {
		t.Helper()
		if got := a.resolve(vip4, ""); got != "ok: "+name {
			t.Errorf("got %q, want %s", got, name)
		}
	}
	must(t, a.nl.LinkSetDown(a.link("eth0")))
	goesOn("eth0")
	must(t, a.nl.LinkSetUp(a.link("eth0")))
	goesOn("eth0")
	must(t, a.nl.LinkSetMaster(a.link("eth0"), bridge))
	goesOn("br0")
}

func TestAnAddressSettlesBesideAnotherServicesPrimary(t *testing.T) {
	a, _ := bare(t)
	other := a.manage("192.0.2.200/24")
	must(t, other.Pin())
	other.Leave()
	a.add("eth0", "192.0.2.1/24")
	m := a.manage(vip4)
	must(t, m.Hold(inAnHour()))
	m.mu.Lock()
	defer m.unlock()
	if v, err := m.look(); err != nil || !m.settled(v, m.sites[0]) {
		t.Errorf("the address would be added again (error: %v)", err)
	}
}

func TestPinnedTellsServicesApart(t *testing.T) {
	a, b := pair(t)
	connect(a, b, "eth1")
	type settings struct {
		addrs []Address
		owner uint8
	}
	service := func(name, link string) settings {
		return settings{[]Address{{Prefix: netip.MustParsePrefix("fe80::1/64"), Interface: link, Owner: hostnet.OwnerOf(name)}}, hostnet.OwnerOf(name)}
	}
	finds := func(cfg settings, want string) {
		t.Helper()
		var pinned []hostnet.Address
		must(t, a.ns.Do(func() (err error) {
			pinned, err = hostnet.Pinned(hostnet.Convert[hostnet.Address](cfg.addrs), cfg.owner)
			return err
		}))
		if got := fmt.Sprint(pinned); got != want {
			t.Errorf("%+v: got %s, want %s", cfg, got, want)
		}
	}
	first := a.host().NewManager(service("first", "eth0").addrs, Options{})
	must(t, first.Pin())
	if v, err := first.host.look(first.addrs); err != nil || v.Present[first.addrs[0].Prefix.Addr()][0].Owner == 0 {
		unavailable(t, "this kernel keeps no owner with an address")
	}
	finds(service("second", "eth1"), "[]")
	finds(service("renamed", "eth0"), "[fe80::1/64 on eth0]")
	finds(service("first", "eth1"), "[fe80::1/64 on eth0]")
	must(t, a.host().NewManager(service("second", "eth1").addrs, Options{}).Pin())
	finds(settings{owner: hostnet.OwnerOf("first")}, "[fe80::1/64 on eth0]")
	finds(settings{owner: hostnet.OwnerOf("second")}, "[fe80::1/64 on eth1]")
}

func TestStraysAreTheOwnersAddressesThatTheSettingsLack(t *testing.T) {
	a, _ := pair(t)
	left := Address{Prefix: netip.MustParsePrefix("fe80::1/64"), Interface: "eth0", Owner: hostnet.OwnerOf("db")}
	look := func(wanted ...netip.Addr) (life time.Duration, found bool) {
		must(t, a.ns.Do(func() (err error) {
			life, found, err = hostnet.Strays(wanted, left.Owner)
			return err
		}))
		return life, found
	}
	if _, found := look(); found {
		t.Error("the host's own addresses count as strays")
	}
	must(t, a.host().NewManager([]Address{left}, Options{}).Hold(clock.Now()+time.Hour))
	if life, found := look(); !found || life == 0 {
		t.Errorf("found %v, with %v left", found, life)
	}
	if _, found := look(left.Prefix.Addr()); found {
		t.Error("a wanted address counts as a stray")
	}
}
