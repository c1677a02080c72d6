package vip

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"baton/internal/hostnet"
	"baton/internal/sys/clock"
)

func TestHoldServesAndDropStops(t *testing.T) {
	a, b := pair(t)
	m := a.manage(vip4, vip6)
	a.reports("up")
	b.mislead(vip4, vip6)
	must(t, m.Hold(inAnHour()))
	a.expect(true, vip4, vip6)
	b.learns(a, vip4, vip6)
	for _, p := range []string{vip4, vip6} {
		routes, err := a.nl.RouteGet(b.find(map[string]string{vip4: "192.0.2.2/24", vip6: "2001:db8::2/64"}[p]).IP)
		must(t, err)
		if routes[0].Src.Equal(ipOf(p)) {
			t.Errorf("%s is the source of outgoing traffic", p)
		}
	}

	must(t, m.Drop())
	a.expect(false, vip4, vip6)
	a.expect(true, "192.0.2.1/24", "2001:db8::1/64")
	b.mislead(vip4, vip6)
	time.Sleep(1200 * time.Millisecond)
	if b.cached(vip4) == a.mac() || b.cached(vip6) == a.mac() {
		t.Error("announced after Drop")
	}
	if log := a.logged(); log != "" {
		t.Errorf("an uneventful term logged: %s", log)
	}
}

func TestLifetimeFollowsTheDeadline(t *testing.T) {
	a, _ := pair(t)
	m := a.manage(vip4, vip6)
	lifetimes := func(least, most int) {
		t.Helper()
		for _, p := range []string{vip4, vip6} {
			if got := a.find(p).ValidLft; got < least || got > most {
				t.Fatalf("%s lives %d s, want %d to %d", p, got, least, most)
			}
		}
	}
	must(t, m.Hold(inAnHour()))
	lifetimes(3590, 3601)
	must(t, m.Hold(clock.Now()+time.Minute))
	lifetimes(50, 61)
	must(t, m.Pin())
	lifetimes(hostnet.Forever, hostnet.Forever)
	must(t, m.Hold(clock.Now()+time.Minute))
	lifetimes(50, 61)
	must(t, m.Hold(inAnHour()))
	eventually(t, "the lifetime catches up", func() bool { return a.find(vip6).ValidLft > 61 })
}

func TestLifetimeCoversDeadlineAndGap(t *testing.T) {
	for ahead := -time.Second; ahead < 12*time.Second; ahead += 7 * time.Millisecond {
		life, needed := lifetime(ahead), max(ahead, 0)+refreshGap+earlyExpiry
		if life%time.Second != 0 || life < needed || life >= needed+time.Second || MaxLifetime(ahead) < life+1300*time.Millisecond {
			t.Fatalf("%v ahead: lifetime %v, at most %v", ahead, life, MaxLifetime(ahead))
		}
	}
}

func TestMovingDeadlineNeverLapsesAndRarelyRefreshes(t *testing.T) {
	a, _ := pair(t)
	updates, done := make(chan netlink.AddrUpdate, 1000), make(chan struct{})
	defer close(done)
	must(t, a.ns.Do(func() error { return netlink.AddrSubscribe(updates, done) }))
	m := a.manage(vip4)
	start := time.Now()
	for time.Since(start) < 6*time.Second { // longer than the lifetime that one refresh gives
		must(t, m.Hold(clock.Now()+3400*time.Millisecond))
		time.Sleep(10 * time.Millisecond)
	}
	refreshes := 0
	for len(updates) > 0 {
		if u := <-updates; u.LinkAddress.String() == vip4 {
			if refreshes++; !u.NewAddr {
				t.Fatal("the address lapsed")
			}
		}
	}
	if most := 1 + int(time.Since(start)/refreshGap); refreshes < 2 || refreshes > most {
		t.Errorf("%d refreshes, want 2 to %d", refreshes, most)
	}
}

func TestPassedDeadlineIsFinalUntilDrop(t *testing.T) {
	a, _ := pair(t)
	m := a.manage(vip4, vip6)
	must(t, m.Hold(inAnHour()))
	if err := m.Hold(clock.Now() + 100*time.Millisecond); !errors.Is(err, ErrExpired) {
		must(t, err)
	}
	a.logs("deadline passed")
	m.Leave()
	for _, err := range []error{m.Hold(inAnHour()), m.Pin()} {
		if !errors.Is(err, ErrExpired) {
			t.Fatalf("got %v, want ErrExpired", err)
		}
	}
	a.expect(false, vip4, vip6)
	must(t, m.Drop())
	must(t, m.Hold(inAnHour()))
	a.expect(true, vip4, vip6)
}

// Holding the lock stalls the Manager wherever it is, as a freeze does.
func TestWakingPastTheDeadlineNeitherAddsNorAnnounces(t *testing.T) {
	a, b := pair(t)
	m := a.manage(vip4, vip6)
	must(t, m.Hold(clock.Now()+1400*time.Millisecond))
	func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		eventually(t, "the kernel expires the addresses", func() bool { return !a.has(vip4) && !a.has(vip6) })
		b.mislead(vip4, vip6)
	}()
	if err := m.Hold(inAnHour()); !errors.Is(err, ErrExpired) {
		t.Fatalf("got %v, want ErrExpired", err)
	}
	time.Sleep(300 * time.Millisecond)
	a.expect(false, vip4, vip6)
	if b.cached(vip4) == a.mac() || b.cached(vip6) == a.mac() {
		t.Error("announced after the deadline")
	}
}

func TestPinnedAddressSurvivesARestart(t *testing.T) {
	a, _ := pair(t)
	first := a.manage(vip4, vip6)
	must(t, first.Pin())
	first.host.Close()
	second := a.manage(vip4, vip6)
	second.host.poll()
	a.expect(true, vip4, vip6)
	must(t, second.Drop())
	a.expect(false, vip4, vip6)
	if err := first.Hold(inAnHour()); !errors.Is(err, ErrClosed) {
		t.Errorf("got %v, want ErrClosed", err)
	}
}

func TestHeldAddressesAreRepaired(t *testing.T) {
	faults := map[string]func(a, b *node){
		"deleted": func(a, b *node) {
			b.mislead(vip4, vip6)
			a.del(vip4)
			a.del(vip6)
		},
		"new MAC": func(a, b *node) {
			b.mislead(vip4, vip6)
			must(a.t, a.nl.LinkSetHardwareAddr(a.link("eth0"), net.HardwareAddr{2, 0, 0, 0, 0, 7}))
		},
		"link down": func(a, b *node) {
			must(a.t, a.nl.LinkSetDown(a.link("eth0")))
			a.reports("eth0 is down")
			must(a.t, a.nl.LinkSetUp(a.link("eth0")))
		},
		"no carrier": func(a, b *node) {
			must(a.t, b.nl.LinkSetDown(b.link("eth0")))
			a.reports("eth0 has no carrier")
			must(a.t, b.nl.LinkSetUp(b.link("eth0")))
		},
		"re-created": func(a, b *node) {
			must(a.t, a.nl.LinkDel(a.link("eth0")))
			a.reports("eth0 does not exist")
			connect(a, b, "eth0")
			b.add("eth0", "192.0.2.2/24")
		},
		"IPv6 disabled": func(a, _ *node) {
			a.sysctl("ipv6/conf/eth0/disable_ipv6", "1")
			a.reports("disable_ipv6=0")
			a.sysctl("ipv6/conf/eth0/disable_ipv6", "0")
		},
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			a, b := pair(t)
			m := a.manage(vip4, vip6)
			must(t, m.Hold(inAnHour()))
			m.host.poll()
			skipToSlowRefresh(m)
			fault(a, b)
			a.reports("up")
			eventually(t, "the addresses are back", func() bool { return a.has(vip4) && a.has(vip6) })
			b.mislead(vip4, vip6)
			b.learns(a, vip4, vip6)
			prober := b.manage(vip6)
			eventually(t, "IPv6 answers", func() bool { return oneRound(prober).Answered })
		})
	}
}

func TestLateAnnouncementRepairsADeafClient(t *testing.T) {
	a, b := pair(t)
	must(t, a.manage(vip4, vip6).Hold(inAnHour()))
	time.Sleep(3 * time.Second)
	b.mislead(vip4, vip6)
	b.learns(a, vip4, vip6)
}

func TestFailedHoldLeavesNothingOn(t *testing.T) {
	a, _ := pair(t)
	a.sysctl("ipv6/conf/eth0/disable_ipv6", "1")
	if err := a.manage(vip4, vip6).Hold(inAnHour()); err == nil || !strings.Contains(err.Error(), "IPv6 is disabled") {
		t.Fatalf("got %v", err)
	}
	a.expect(false, vip4)
}

func TestStandbyRemovesOnlyItsAddresses(t *testing.T) {
	a, _ := pair(t)
	must(t, a.manage(vip4, vip6).Drop())
	for _, p := range []string{vip4, vip6, "192.0.2.100/24", "192.0.2.100/25", "2001:db8::100/64"} {
		a.add("eth0", p)
		a.logs(`must not hold" address="` + p)
		a.expect(false, p)
	}
	a.add("lo", vip4)
	a.logs("also on another interface")
	a.expect(true, vip4, "192.0.2.1/24", "2001:db8::1/64")
}

func TestRemovingAPrimarySparesSecondaries(t *testing.T) {
	a, _ := bare(t)
	a.add("eth0", "192.0.2.100/24", "192.0.2.1/24", vip6)
	addrs := append(onEth0("192.0.2.100/24", vip6), Address{Prefix: onEth0(vip4)[0].Prefix, Interface: "gone0"})
	for range 2 {
		must(t, a.ns.Do(func() error { return Remove(addrs) }))
		a.expect(false, "192.0.2.100/24", vip6)
		a.expect(true, "192.0.2.1/24")
	}
}

func TestKernelExpirySparesSecondaries(t *testing.T) {
	a, _ := bare(t)
	m := a.manage("192.0.2.100/24")
	must(t, m.Hold(clock.Now()+1400*time.Millisecond))
	m.Close()
	a.add("eth0", "192.0.2.1/24")
	eventually(t, "the address expires", func() bool { return !a.has("192.0.2.100/24") })
	a.expect(true, "192.0.2.1/24")
}

func TestFloatingPrimaryYieldsToTheHost(t *testing.T) {
	a, _ := bare(t)
	must(t, a.manage("192.0.2.100/24").Hold(inAnHour()))
	a.add("eth0", "192.0.2.1/24")
	eventually(t, "the floating address is a secondary", func() bool {
		floating := a.find("192.0.2.100/24")
		return floating != nil && floating.Flags&unix.IFA_F_SECONDARY != 0
	})
	routes, err := a.nl.RouteGet(ipOf("192.0.2.2/32"))
	must(t, err)
	if source := routes[0].Src.String(); source != "192.0.2.1" {
		t.Errorf("traffic leaves from %s", source)
	}
}

func TestManyServicesShareAHost(t *testing.T) {
	a, b := pair(t)
	holder, standby := a.host(), b.host()
	const services = 300 // more than the packet filter can list
	rounds := make(chan string, services)
	var managers []*Manager
	for i := range services {
		addrs := onEth0(fmt.Sprintf("198.18.%d.%d/32", i/200, 1+i%200))
		m := holder.NewManager(addrs, Options{})
		must(t, m.Hold(inAnHour()))
		skipToSlowRefresh(m)
		managers = append(managers, m)
		prober := standby.NewManager(addrs, Options{})
		prober.StartProbe(Probe{Addresses: addrs, Interval: 500 * time.Millisecond, Listen: 500 * time.Millisecond}, func(r ProbeRound) {
			if r.Answered || r.Err == nil {
				prober.StopProbe()
				rounds <- r.By
			}
		})
	}
	answers := map[string]bool{}
	for range services {
		answers[<-rounds] = true
	}
	if len(answers) != services || answers[""] {
		t.Errorf("%d distinct answers for %d services; a quiet round: %t", len(answers), services, answers[""])
	}
	must(t, managers[0].Drop())
	a.expect(false, "198.18.0.1/32")
	a.expect(true, "198.18.0.2/32")
}
