package vip

import (
	"strings"
	"testing"
	"time"
)

func oneRound(m *Manager) ProbeRound {
	rounds := make(chan ProbeRound, 1)
	m.StartProbe(Probe{Addresses: m.addrs, Interval: 50 * time.Millisecond, Listen: 50 * time.Millisecond}, func(r ProbeRound) {
		m.StopProbe()
		rounds <- r
	})
	return <-rounds
}

func TestProbeFindsTheHolderFromAnInterfaceWithNoAddress(t *testing.T) {
	for _, p := range []string{vip4, vip6} {
		t.Run(p, func(t *testing.T) {
			a, b := bare(t)
			if linkLocal := a.host().NewManager(onEth0(p), Options{}).sites[0].Link.LinkLocal; linkLocal.IsValid() {
				a.del(linkLocal.String() + "/64")
			}
			b.add("eth0", "192.0.2.2/24", "2001:db8::2/64", p)
			m := a.manage(p)
			want := ipOf(p).String() + " at " + b.mac()
			eventually(t, "the holder answers", func() bool { return oneRound(m).By == want })

			b.del(p)
			b.mislead(p)
			before := b.cached(p)
			eventually(t, "a round is quiet", func() bool { r := oneRound(m); return !r.Answered && r.Err == nil })
			if after := b.cached(p); after != before {
				t.Errorf("the probe changed a neighbour's cache to %s", after)
			}
		})
	}
}

func TestProbeOnADeadLinkIsNotQuiet(t *testing.T) {
	a, b := pair(t)
	m := a.manage(vip4)
	must(t, b.nl.LinkSetDown(b.link("eth0")))
	if r := oneRound(m); r.Err == nil || !strings.Contains(r.Err.Error(), "eth0") {
		t.Errorf("got %+v", r)
	}
}

func TestProbeIgnoresAnotherNetwork(t *testing.T) {
	a, _ := pair(t)
	other := newNode(t)
	connect(a, other, "eth1")
	addrs := onEth0(vip4)
	addrs[0].Interface = "eth1"
	must(t, other.host().NewManager(addrs, Options{}).Hold(inAnHour()))
	m := a.manage(vip4)
	for range 12 { // long enough for several announcements
		if r := oneRound(m); r.Answered {
			t.Fatalf("got %+v", r)
		}
	}
}
