package gate

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"baton/internal/config"
	"baton/internal/sim/lab/netns"
)

func TestMain(m *testing.M) { netns.Main(m) }

const (
	patience = 30 * time.Second
	// silence is how long a test listens for what must not come.
	silence = 200 * time.Millisecond
	long    = time.Hour

	servicePort = 5432
	otherPort   = 8080
)

// A family has one address for each part of the rig.
type family struct{ host, floating, client, bridge, container netip.Addr }

var (
	ip       = netip.MustParseAddr
	v4       = family{ip("192.0.2.1"), ip("192.0.2.100"), ip("192.0.2.2"), ip("198.51.100.1"), ip("198.51.100.2")}
	v6       = family{ip("2001:db8::1"), ip("2001:db8::100"), ip("2001:db8::2"), ip("2001:db8:1::1"), ip("2001:db8:1::2")}
	families = []family{v4, v6}

	ports   = Spec{Ports: []config.Port{{Number: servicePort}, {Number: servicePort, Protocol: config.UDP}}}
	service = Spec{Ports: ports.Ports, Addresses: []netip.Addr{v4.floating, v6.floating}}
	name    = NameOf("/baton", "db", "a")
)

// A rig is a host with a gate, and a client on the same link.
type rig struct {
	*testing.T
	host, client *netns.NS
	link         netlink.Link // the host's
	kernel       *Kernel
	gate         *Gate
	flushes      chan struct{}
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	r := &rig{T: t, flushes: make(chan struct{}, 1)}
	r.host, r.client = r.namespace(), r.namespace()
	hostLink, clientLink, err := netns.Veth(r.host, "eth0", r.client, "eth0")
	r.must(err)
	r.link = hostLink
	for _, f := range families {
		r.addAddress(r.host, hostLink, f.host)
		r.addAddress(r.client, clientLink, f.client)
	}
	r.restart()
	for _, f := range families {
		r.must(r.host.Netlink().AddrAdd(r.link, floatingAddress(f)))
	}
	return r
}

// restart is the end of the process that holds the gate, and the start of another.
func (r *rig) restart() {
	if r.kernel != nil {
		r.kernel.Close()
	}
	r.kernel = new(Kernel)
	r.Cleanup(r.kernel.Close)
	r.gate = r.kernel.Gate(name, func() {
		select {
		case r.flushes <- struct{}{}:
		default:
		}
	})
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) namespace() *netns.NS {
	ns, err := netns.New()
	r.must(err)
	r.Cleanup(ns.Close)
	r.sysctl(ns, "ipv6/conf/default/accept_dad", "0")
	return ns
}

func (r *rig) sysctl(ns *netns.NS, key, value string) {
	r.must(ns.Do(func() error { return os.WriteFile("/proc/sys/net/"+key, []byte(value), 0) }))
}

func (r *rig) addAddress(ns *netns.NS, link netlink.Link, a netip.Addr) {
	mask := net.CIDRMask(64, 128)
	if a.Is4() {
		mask = net.CIDRMask(24, 32)
	}
	r.must(ns.Netlink().AddrAdd(link, &netlink.Addr{IPNet: &net.IPNet{IP: a.AsSlice(), Mask: mask}, Flags: unix.IFA_F_NODAD}))
}

// floatingAddress is deprecated, so that it is not chosen as a source.
func floatingAddress(f family) *netlink.Addr {
	return &netlink.Addr{IPNet: netlink.NewIPNet(f.floating.AsSlice()), Flags: unix.IFA_F_NODAD, ValidLft: int(long.Seconds())}
}

func (r *rig) dropFloating() {
	for _, f := range families {
		r.must(r.host.Netlink().AddrDel(r.link, floatingAddress(f)))
	}
}

func (r *rig) tryOpen(s Spec, span time.Duration, rebuild bool) error {
	return r.host.Do(func() error {
		if err := r.gate.Ticket(long, rebuild); err != nil {
			return err
		}
		return r.gate.Open(s, span, rebuild)
	})
}

func (r *rig) open(s Spec) { r.Helper(); r.must(r.tryOpen(s, long, true)) }

func (r *rig) shut(s Spec) { r.Helper(); r.must(r.host.Do(func() error { return r.gate.Shut(s) })) }

func (r *rig) lift(purge bool) error { return r.host.Do(func() error { return r.gate.Lift(purge) }) }

// firewall applies one batch as another program would.
func (r *rig) firewall(change func(*nftables.Conn)) {
	r.Helper()
	c := &nftables.Conn{NetNS: r.host.Fd()}
	change(c)
	r.must(c.Flush())
}

func (r *rig) tables() (names []string) {
	tables, err := (&nftables.Conn{NetNS: r.host.Fd()}).ListTables()
	r.must(err)
	for _, t := range tables {
		names = append(names, t.Name)
	}
	slices.Sort(names)
	return names
}

func (r *rig) wantTables(want ...string) {
	r.Helper()
	if got := r.tables(); !slices.Equal(got, want) {
		r.Fatalf("the tables are %q, want %q", got, want)
	}
}

func (r *rig) listen(ns *netns.NS, port uint16) net.Listener {
	l, err := netns.Open(ns, func() (net.Listener, error) { return net.Listen("tcp", fmt.Sprintf(":%d", port)) })
	r.must(err)
	r.Cleanup(func() { l.Close() })
	return l
}

func (r *rig) listenUDP(ns *netns.NS, at netip.AddrPort) *net.UDPConn {
	c, err := netns.Open(ns, func() (*net.UDPConn, error) { return net.ListenUDP("udp", net.UDPAddrFromAddrPort(at)) })
	r.must(err)
	r.Cleanup(func() { c.Close() })
	return c
}

// serve echoes TCP and UDP on the service's port and on another.
func (r *rig) serve(ns *netns.NS, addresses ...netip.Addr) {
	for _, port := range []uint16{servicePort, otherPort} {
		l := r.listen(ns, port)
		go func() {
			for c, err := l.Accept(); err == nil; c, err = l.Accept() {
				go func() {
					defer c.Close()
					_, _ = io.Copy(struct{ io.Writer }{c}, struct{ io.Reader }{c})
				}()
			}
		}()
		for _, a := range addresses {
			c := r.listenUDP(ns, netip.AddrPortFrom(a, port))
			go func() {
				buffer := make([]byte, 16)
				for n, from, err := c.ReadFrom(buffer); err == nil; n, from, err = c.ReadFrom(buffer) {
					_, _ = c.WriteTo(buffer[:n], from)
				}
			}()
		}
	}
}

func (r *rig) serveHost() { r.serve(r.host, v4.host, v4.floating, v6.host, v6.floating) }

// A path is a way from a client to a server.
type path struct {
	from    *netns.NS
	network string
	to      netip.AddrPort
}

func (p path) String() string { return p.network + " to " + p.to.String() }

func paths(from *netns.NS, port uint16, to ...netip.Addr) (all []path) {
	for _, a := range to {
		all = append(all, path{from, "tcp", netip.AddrPortFrom(a, port)}, path{from, "udp", netip.AddrPortFrom(a, port)})
	}
	return all
}

func (r *rig) toPorts() []path { return paths(r.client, servicePort, v4.host, v6.host) }

func (r *rig) toFloating() []path { return paths(r.client, otherPort, v4.floating, v6.floating) }

func (r *rig) gated() []path { return slices.Concat(r.toPorts(), r.toFloating()) }

func (r *rig) ungated() []path {
	return slices.Concat(paths(r.client, otherPort, v4.host, v6.host), paths(r.host, servicePort, v4.host, v4.floating, v6.host, v6.floating))
}

func (p path) dial(limit time.Duration) (net.Conn, error) {
	return netns.Open(p.from, func() (net.Conn, error) { return net.DialTimeout(p.network, p.to.String(), limit) })
}

func (r *rig) dial(p path) net.Conn {
	r.Helper()
	c, err := p.dial(patience)
	r.must(err)
	r.Cleanup(func() { c.Close() })
	return c
}

func echo(c net.Conn, limit time.Duration) error {
	_ = c.SetDeadline(time.Now().Add(limit))
	if _, err := c.Write([]byte{1}); err != nil {
		return err
	}
	_, err := c.Read(make([]byte, 1))
	return err
}

func (p path) try(limit time.Duration) error {
	c, err := p.dial(limit)
	if err != nil {
		return err
	}
	defer c.Close()
	return echo(c, limit)
}

func (r *rig) wantPassing(all []path) {
	r.Helper()
	for _, p := range all {
		if err := p.try(patience); err != nil {
			r.Fatalf("%s should pass: %v", p, err)
		}
	}
}

// wantRefused wants a reset for TCP and silence for UDP. A reset needs neighbours that know each other.
func (r *rig) wantRefused(all []path) {
	r.Helper()
	outcomes := make(chan error, len(all))
	for _, p := range all {
		go func() {
			limit, want := silence, os.ErrDeadlineExceeded
			if p.network == "tcp" {
				limit, want = patience, unix.ECONNREFUSED
			}
			if err := p.try(limit); !errors.Is(err, want) {
				outcomes <- errors.Join(fmt.Errorf("%s should end in %q, but ended in", p, want.Error()), err)
				return
			}
			outcomes <- nil
		}()
	}
	for range all {
		r.must(<-outcomes)
	}
}

// wantSilence fails if data arrives. A reset is as good as silence.
func (r *rig) wantSilence(c net.Conn, limit time.Duration) {
	r.Helper()
	_ = c.SetReadDeadline(time.Now().Add(limit))
	if n, err := c.Read(make([]byte, 16)); err == nil {
		r.Fatalf("%d bytes got through to %s %s", n, c.LocalAddr().Network(), c.LocalAddr())
	}
}

func (r *rig) wantError(got, want error) {
	r.Helper()
	if !errors.Is(got, want) {
		r.Fatalf("got %v, want: %v", got, want)
	}
}
