package vip_test

import (
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"baton/internal/sim/lab/netns"
)

// The example has no Output comment, with which go test would run it on the host's own eth0.
func TestExampleAddsTheAddressAndTakesItOff(t *testing.T) {
	t.Parallel()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ns, err := netns.New()
	check(err)
	defer ns.Close()
	_, _, err = netns.Veth(ns, "eth0", ns, "peer")
	check(err)
	updates, done := make(chan netlink.AddrUpdate, 100), make(chan struct{})
	defer close(done)
	check(ns.Do(func() error { return netlink.AddrSubscribe(updates, done) }))

	check(ns.Do(func() error { Example(); return nil }))

	for added := false; ; {
		select {
		case u := <-updates:
			if u.LinkAddress.String() != "192.0.2.100/32" {
				continue
			}
			if added && !u.NewAddr {
				return
			}
			added = u.NewAddr
		case <-time.After(8 * time.Second):
			t.Fatalf("the address was added: %t, and never taken off", added)
		}
	}
}
