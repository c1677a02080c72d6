package wire

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/hostnet"
	"baton/internal/sim/lab/netns"
)

func TestMain(m *testing.M) { netns.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOtherTrafficIsNotEvenQueued(t *testing.T) {
	ns, err := netns.New()
	must(t, err)
	defer ns.Close()
	eth0, _, err := netns.Veth(ns, "eth0", ns, "eth1")
	must(t, err)
	from := hostnet.Link{Index: eth0.Attrs().Index, MAC: [6]byte(eth0.Attrs().HardwareAddr)}
	open := func() (w *Sockets) {
		must(t, ns.Do(func() (err error) { w, err = Open(); return err }))
		t.Cleanup(w.Close)
		return w
	}
	w, interested := open(), open()
	w.mu.Lock() // keeps its reader from emptying the queues
	defer w.mu.Unlock()

	for _, ip := range []netip.Addr{netip.MustParseAddr("192.0.2.100"), netip.MustParseAddr("2001:db8::100")} {
		watch := &Watch{IPs: []netip.Addr{ip}}
		must(t, interested.Listen(watch, true))
		packets, err := Announcements(from, ip)
		must(t, err)
		var claims []Claim
		for start := time.Now(); len(claims) == 0; time.Sleep(5 * time.Millisecond) {
			if time.Since(start) > 8*time.Second {
				t.Fatalf("no announcement of %s arrived", ip)
			}
			for _, p := range packets {
				must(t, interested.Send(from, p))
			}
			claims, err = interested.Collect(watch)
			must(t, err)
		}
	}
	for _, l := range w.listeners {
		if _, _, err := unix.Recvfrom(l.fd, nil, 0); !errors.Is(err, unix.EAGAIN) {
			t.Errorf("protocol %#x: got %v, want nothing to read", l.protocol, err)
		}
	}
}
