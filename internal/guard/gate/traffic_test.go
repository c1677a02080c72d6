package gate

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"baton/internal/sim/lab/netns"
)

// retransmissions is long enough for TCP to send a lost segment again.
const retransmissions = time.Second

// connect returns both ends of a connection.
func (r *rig) connect(l net.Listener, from *netns.NS, to netip.Addr) (client, server net.Conn) {
	client = r.dial(path{from, "tcp", netip.AddrPortFrom(to, l.Addr().(*net.TCPAddr).AddrPort().Port())})
	server, err := l.Accept()
	r.must(err)
	r.Cleanup(func() { server.Close() })
	return client, server
}

func (r *rig) write(c net.Conn) {
	r.Helper()
	_, err := c.Write([]byte("reply"))
	r.must(err)
}

func (r *rig) wantRead(c net.Conn, want error) {
	r.Helper()
	_ = c.SetReadDeadline(time.Now().Add(patience))
	_, err := c.Read(make([]byte, 16))
	r.wantError(err, want)
}

func TestShutGateResetsBothEnds(t *testing.T) {
	r := newRig(t)
	onPort, onOther := r.listen(r.host, servicePort), r.listen(r.host, otherPort)
	for _, f := range families {
		for to, l := range map[netip.Addr]net.Listener{f.host: onPort, f.floating: onOther} {
			r.open(service)
			asking, _ := r.connect(l, r.client, to)
			waiting, replying := r.connect(l, r.client, to)
			r.shut(service)
			r.write(asking)
			r.wantRead(asking, unix.ECONNRESET)
			r.write(replying)
			r.wantRead(replying, unix.ECONNRESET) // so it has nothing to send again
			r.wantSilence(waiting, silence)
		}
	}
}

func TestShutGateSendsNoDatagram(t *testing.T) {
	r := newRig(t)
	r.shut(service)
	for _, f := range families {
		client := r.listenUDP(r.client, netip.AddrPortFrom(f.client, 0))
		for _, from := range []netip.AddrPort{netip.AddrPortFrom(f.host, servicePort), netip.AddrPortFrom(f.floating, otherPort)} {
			_, err := r.listenUDP(r.host, from).WriteTo([]byte("reply"), client.LocalAddr())
			r.wantError(err, unix.EPERM)
		}
		r.wantSilence(client, silence)
	}
}

func TestShutGateTakesNoDatagram(t *testing.T) {
	r := newRig(t)
	server := r.listenUDP(r.host, netip.AddrPortFrom(netip.IPv6Unspecified(), servicePort))
	var clients []net.Conn
	for _, to := range []netip.Addr{v4.host, v6.host, ip("192.0.2.255")} {
		c := r.dial(path{r.client, "udp", netip.AddrPortFrom(to, servicePort)})
		r.write(c)
		r.wantRead(server, nil)
		clients = append(clients, c)
	}
	r.shut(ports)
	for _, c := range clients {
		r.write(c)
	}
	r.wantSilence(server, silence)
}

// The host is a client too: of the same port elsewhere, and of the address's next holder.
func TestShutHostStillReachesOthers(t *testing.T) {
	r := newRig(t)
	r.shut(service)
	r.dropFloating()
	link, err := r.client.Netlink().LinkByName("eth0")
	r.must(err)
	for _, f := range families {
		r.must(r.client.Netlink().AddrAdd(link, floatingAddress(f)))
	}
	others := []netip.Addr{v4.client, v6.client, v4.floating, v6.floating}
	r.serve(r.client, others...)
	r.wantPassing(paths(r.host, servicePort, others...))
}

func TestPurgeDiscardsWhatWasWaiting(t *testing.T) {
	r := newRig(t)
	onPort, onOther := r.listen(r.host, servicePort), r.listen(r.host, otherPort)
	r.open(service)
	var cut, kept [][2]net.Conn
	pair := func(l net.Listener, from *netns.NS, to netip.Addr) [2]net.Conn {
		client, server := r.connect(l, from, to)
		return [2]net.Conn{client, server}
	}
	for _, f := range families {
		cut = append(cut, pair(onPort, r.client, f.host), pair(onOther, r.client, f.floating))
		kept = append(kept, pair(onOther, r.client, f.host), pair(onPort, r.host, f.host))
	}
	kept = append(kept, pair(onPort, r.host, ip("127.0.0.1")))
	closed := pair(onPort, r.client, v4.host)
	r.shut(service)
	r.write(closed[1])
	closed[1].Close()

	r.restart()
	if err := r.lift(true); err == nil || !strings.Contains(err.Error(), "192.0.2.100 is still on this host") {
		t.Fatalf("got %v, want a refusal that names the address", err)
	}
	r.wantRefused(r.toPorts())
	r.dropFloating()
	r.must(r.lift(true))
	r.wantTables()
	for _, ends := range cut {
		r.wantRead(ends[1], unix.ECONNABORTED)
	}
	r.wantSilence(closed[0], retransmissions)
	for _, ends := range append(kept, pair(onPort, r.client, v4.host)) {
		r.write(ends[1])
		r.wantRead(ends[0], nil)
	}
}

func TestOpenLetsOutNoAddressOfAnEarlierGate(t *testing.T) {
	r := newRig(t)
	r.shut(service)
	r.restart()
	onlyPorts := Spec{Ports: service.Ports}
	if err := r.tryOpen(onlyPorts, long, true); err == nil || !strings.Contains(err.Error(), "is still on this host") {
		t.Fatalf("got %v, want a refusal that names the address", err)
	}
	r.dropFloating()
	r.open(onlyPorts)
}

func TestPurgeDoesNotWaitForAnAddressWithAnotherUse(t *testing.T) {
	r := newRig(t)
	r.shut(service)
	if r.lift(true) == nil {
		t.Fatal("the gate was lifted over its addresses")
	}
	time.Sleep(2 * MinSpan) // the kernel stamps a renewal in hundredths of a second
	static := floatingAddress(v4)
	static.ValidLft = 0
	r.must(r.host.Netlink().AddrReplace(r.link, static))
	if r.lift(true) == nil {
		t.Fatal("the gate was lifted over its IPv6 address")
	}
	r.must(r.host.Netlink().AddrReplace(r.link, floatingAddress(v6)))
	r.must(r.lift(true))
	r.wantTables()
}

func (r *rig) neighbours(ns *netns.NS) []netlink.Neigh {
	all, err := ns.Netlink().NeighList(0, netlink.FAMILY_ALL)
	r.must(err)
	return slices.DeleteFunc(all, func(n netlink.Neigh) bool { return n.State&unix.NUD_NOARP != 0 })
}

func (r *rig) forgetNeighbours(ns *netns.NS) {
	for _, n := range r.neighbours(ns) {
		r.must(ns.Netlink().NeighDel(&n))
	}
}

func TestShutGateNeverClaimsTheAddress(t *testing.T) {
	r := newOpenRig(t)
	successor := net.HardwareAddr{2, 0, 0, 0, 0, 9}
	wantUnclaimed := func() {
		t.Helper()
		time.Sleep(silence)
		for _, n := range r.neighbours(r.client) {
			a, _ := netip.AddrFromSlice(n.IP)
			if slices.Contains(service.Addresses, a.Unmap()) && slices.Equal(n.HardwareAddr, r.link.Attrs().HardwareAddr) {
				t.Fatalf("the client has learned that %s is on the shut host", a)
			}
		}
	}
	r.must(r.tryOpen(service, MinSpan, false))
	time.Sleep(MinSpan)

	// A client that still knows the host makes it look for the way to send its reset.
	r.forgetNeighbours(r.host)
	for _, f := range families {
		_, err := path{r.client, "tcp", netip.AddrPortFrom(f.floating, servicePort)}.dial(silence)
		if timeout, ok := errors.AsType[net.Error](err); !errors.Is(err, unix.ECONNREFUSED) && (!ok || !timeout.Timeout()) {
			t.Fatalf("connecting to %s: %v", f.floating, err)
		}
	}
	for _, n := range r.neighbours(r.client) {
		n.HardwareAddr, n.State = successor, unix.NUD_STALE
		r.must(r.client.Netlink().NeighSet(&n))
	}
	time.Sleep(time.Second) // the host asks again
	wantUnclaimed()

	r.forgetNeighbours(r.client)
	r.forgetNeighbours(r.host)
	for _, f := range families {
		r.write(r.dial(path{r.client, "udp", netip.AddrPortFrom(f.floating, otherPort)}))
	}
	wantUnclaimed()
	r.wantPassing(r.ungated())
	r.forgetNeighbours(r.client)
	r.open(service)
	r.wantPassing(r.gated())
}

// A program may announce an address from another one, which the rules about sources would let pass.
func TestShutGateDropsAdvertisements(t *testing.T) {
	r := newRig(t)
	r.shut(service)
	c, err := netns.Open(r.host, func() (net.PacketConn, error) { return net.ListenPacket("ip6:ipv6-icmp", v6.host.String()) })
	r.must(err)
	defer c.Close()
	for target, want := range map[netip.Addr]error{v6.floating: unix.EPERM, v6.host: nil} {
		_, err := c.WriteTo(append([]byte{advertisement, 7: 0}, target.AsSlice()...), &net.IPAddr{IP: v6.client.AsSlice()})
		r.wantError(err, want)
	}
}

// addContainer puts a host behind this one, and routes between it and the client.
func (r *rig) addContainer() *netns.NS {
	container := r.namespace()
	outside, inside, err := netns.Veth(r.host, "bridge0", container, "eth0")
	r.must(err)
	r.sysctl(r.host, "ipv4/ip_forward", "1")
	r.sysctl(r.host, "ipv6/conf/all/forwarding", "1")
	for _, f := range families {
		r.addAddress(r.host, outside, f.bridge)
		r.addAddress(container, inside, f.container)
		r.must(container.Netlink().RouteAdd(&netlink.Route{Gw: f.bridge.AsSlice()}))
		r.must(r.client.Netlink().RouteAdd(&netlink.Route{Gw: f.host.AsSlice()}))
	}
	return container
}

// publish leads the host's servicePort to the container's port, as Docker does.
func (r *rig) publish(port uint16) {
	r.firewall(func(c *nftables.Conn) {
		for kind, f := range map[nftables.TableFamily]family{nftables.TableFamilyIPv4: v4, nftables.TableFamilyIPv6: v6} {
			t := c.AddTable(&nftables.Table{Name: "nat", Family: kind})
			chain := c.AddChain(&nftables.Chain{
				Table: t, Name: "in", Type: nftables.ChainTypeNAT, Hooknum: nftables.ChainHookPrerouting, Priority: nftables.ChainPriorityNATDest,
			})
			for _, r := range each([]clause{isTCP, isUDP}, transport(2, 2).is(big16(servicePort)), toLocal, clause{
				&expr.Immediate{Register: 1, Data: f.container.AsSlice()}, &expr.Immediate{Register: 2, Data: big16(port)},
				&expr.NAT{Type: expr.NATTypeDestNAT, Family: uint32(kind), RegAddrMin: 1, RegProtoMin: 2},
			}) {
				c.AddRule(&nftables.Rule{Table: t, Chain: chain, Exprs: r})
			}
		}
	})
}

func TestForwardedTrafficPasses(t *testing.T) {
	r := newRig(t)
	container := r.addContainer()
	r.publish(otherPort)
	r.serve(container, v4.container, v6.container)
	r.serve(r.client, v4.client, v6.client)
	through := slices.Concat(paths(r.client, servicePort, v4.container, v6.container), paths(container, servicePort, v4.client, v6.client))
	r.wantPassing(through)
	r.shut(service)
	r.wantPassing(through)
}

func TestPublishedPortIsGated(t *testing.T) {
	r := newRig(t)
	container := r.addContainer()
	r.publish(otherPort)
	l := r.listen(container, otherPort)
	for _, f := range families {
		r.must(r.lift(false))
		waiting := r.dial(path{r.client, "tcp", netip.AddrPortFrom(f.host, servicePort)})
		replying, err := l.Accept()
		r.must(err)
		defer replying.Close()
		server := r.listenUDP(container, netip.AddrPortFrom(f.container, otherPort))
		client := r.dial(path{r.client, "udp", netip.AddrPortFrom(f.host, servicePort)})
		r.write(client)
		r.wantRead(server, nil)

		r.must(r.tryOpen(ports, MinSpan, true))
		time.Sleep(MinSpan)
		r.wantRefused(paths(r.client, servicePort, f.host))
		r.wantSilence(server, silence)
		_, err = server.WriteTo([]byte("reply"), client.LocalAddr())
		r.must(err)
		r.wantSilence(client, silence)
		r.write(replying)
		r.wantRead(replying, unix.ECONNRESET)
		r.wantSilence(waiting, silence)
	}
}

func TestGateLeavesConnectionTrackingOff(t *testing.T) {
	r := newOpenRig(t)
	count, err := netns.Open(r.host, func() ([]byte, error) { return os.ReadFile("/proc/sys/net/netfilter/nf_conntrack_count") })
	if !errors.Is(err, os.ErrNotExist) && string(count) != "0\n" {
		t.Fatalf("tracked connections: %q, %v", count, err)
	}
}

func TestWithoutThePrivilege(t *testing.T) {
	r := newRig(t)
	r.open(service)
	r.must(r.host.Do(func() error {
		header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
		var had [2]unix.CapUserData
		if err := unix.Capget(&header, &had[0]); err != nil {
			return err
		}
		without := had
		without[0].Effective &^= 1 << unix.CAP_NET_ADMIN
		if err := unix.Capset(&header, &without[0]); err != nil { // for this thread only
			return err
		}
		if err := Check(ports); !errors.Is(err, errNoRights) {
			t.Errorf("Check = %v", err)
		}
		if exists, err := Exists(name); exists || err != nil {
			t.Errorf("Exists = %v, %v", exists, err)
		}
		if r.gate.Shut(service) == nil || r.gate.Lift(false) == nil || r.gate.Ticket(long, true) == nil {
			t.Error("a change that the kernel refused was reported as made")
		}
		return unix.Capset(&header, &had[0])
	}))
	r.open(service) // no error sticks
}
