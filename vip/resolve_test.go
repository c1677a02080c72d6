package vip

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"baton/internal/hostnet"
)

func (n *node) resolve(prefix, name string) string {
	var addrs []hostnet.Placement
	err := n.ns.Do(func() (err error) {
		var given []hostnet.Address
		for p := range strings.FieldsSeq(prefix) {
			given = append(given, hostnet.Address{Prefix: netip.MustParsePrefix(p), Interface: name})
		}
		addrs, err = hostnet.Resolve(given)
		return err
	})
	if err != nil {
		return err.Error()
	}
	return "ok: " + addrs[0].Interface
}

func TestResolve(t *testing.T) {
	a, b := pair(t)
	connect(a, b, "eth1")
	connect(a, b, "eth2")
	a.add("eth0", "203.0.113.1/24", "192.0.2.50/24", "192.0.2.51/32", "192.0.2.52/32")
	a.add("eth1", "198.51.100.1/24", "203.0.113.2/24", "192.0.2.60/32")
	a.add("eth2", "198.19.0.1/32")
	must(t, a.nl.RouteAdd(&netlink.Route{Gw: ipOf("192.0.2.2/32"), Src: ipOf("192.0.2.52/32")}))
	must(t, a.manage("198.18.0.100/24").Pin())

	for _, c := range []struct{ prefix, name, want string }{
		{vip4, "", "ok: eth0"},
		{vip6, "", "ok: eth0"},
		{"198.51.100.9/24", "", "ok: eth1"},
		{vip4, "eth1", "ok: eth1"},
		{vip4, "eth9", `no interface "eth9"`},
		{"203.0.113.9/32", "", "203.0.113.9 (eth0, eth1)"},
		{"198.18.0.100/24", "", "no interface has a subnet"},
		{"198.18.0.101/32", "", "no interface has a subnet"},
		{"198.18.0.100/24", "eth0", "ok: eth0"},
		{"192.0.2.50/32", "", "ok: eth0"},
		{"192.0.2.51/32", "", "ok: eth0"},
		{"192.0.2.1/32", "", "primary address of 192.0.2.0/24"},
		{"2001:db8::1/128", "", "own address on eth0"},
		{"198.19.0.1/32", "eth2", "the interface has no other"},
		{"192.0.2.52/32", "", "a route has it as its source"},
		{"192.0.2.60/32", "eth0", "has it on eth1"},
		{"192.0.2.100/32 192.0.2.100/24", "", "listed twice"},
		{"224.0.0.1/32", "eth0", "cannot be a floating address"},
	} {
		if got := a.resolve(c.prefix, c.name); !strings.Contains(got, c.want) {
			t.Errorf("%s on %q: got %q, want %q", c.prefix, c.name, got, c.want)
		}
	}
}

func TestCheckPrivilegesNamesWhatIsMissing(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	must(t, n.ns.Do(hostnet.CheckPrivileges))
	for capability, name := range map[int]string{unix.CAP_NET_ADMIN: "CAP_NET_ADMIN", unix.CAP_NET_RAW: "CAP_NET_RAW"} {
		var refusal error
		must(t, n.ns.Do(func() error { // on one thread, whose capabilities are its own
			header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
			var all [2]unix.CapUserData
			if err := unix.Capget(&header, &all[0]); err != nil {
				return err
			}
			fewer := all
			fewer[0].Effective &^= 1 << capability
			if err := unix.Capset(&header, &fewer[0]); err != nil {
				return err
			}
			refusal = hostnet.CheckPrivileges()
			return unix.Capset(&header, &all[0])
		}))
		if refusal == nil || !strings.Contains(refusal.Error(), name) || strings.Count(refusal.Error(), "CAP_") != 1 {
			t.Errorf("without %s: got %v", name, refusal)
		}
	}
}
