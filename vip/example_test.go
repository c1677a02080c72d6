package vip_test

import (
	"fmt"
	"log"
	"net/netip"
	"time"

	"baton/vip"
)

// The life of a holder: ask whether the address is free, hold it, and let it go.
func Example() {
	host, err := vip.NewHost()
	if err != nil {
		log.Fatal(err)
	}
	defer host.Close()
	addrs := []vip.Address{{Prefix: netip.MustParsePrefix("192.0.2.100/32"), Interface: "eth0"}}
	m := host.NewManager(addrs, vip.Options{})

	// A former holder may still have the address, so wait until nobody answers for it.
	free := make(chan struct{})
	m.StartProbe(vip.Probe{Addresses: addrs, Interval: time.Second, Listen: 200 * time.Millisecond}, func(r vip.ProbeRound) {
		if !r.Answered && r.Err == nil {
			m.StopProbe()
			close(free)
		}
	})
	<-free
	fmt.Println("nobody has", addrs[0])

	// Call Hold again each time that your lock is renewed. If you stop, the address comes off by itself.
	if err := m.Hold(vip.Now() + 10*time.Second); err != nil {
		log.Fatal(err)
	}
	fmt.Println("holding")

	if err := m.Drop(); err != nil {
		log.Fatal(err)
	}
	fmt.Println("dropped")
}
