package tests

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mdlayher/arp"
	"golang.org/x/sys/unix"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func TestAddressResetsItsConnectionsAtASwitchover(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Addresses: dualStack()})
	connect := func(listener net.Listener, to netip.Addr) (client, server net.Conn) {
		client, err := g.Operator.Dial(g.Context(), "tcp", netip.AddrPortFrom(to, listener.Addr().(*net.TCPAddr).AddrPort().Port()).String())
		g.Must(err)
		server, err = listener.Accept()
		g.Must(err)
		t.Cleanup(func() { client.Close(); server.Close() })
		g.Must(client.(*net.TCPConn).SetKeepAlive(false), client.SetReadDeadline(time.Now().Add(g.Timeout)))
		return client, server
	}
	listen := func(address string) net.Listener {
		listener, err := a.Host.Listen(address)
		g.Must(err)
		t.Cleanup(func() { listener.Close() })
		return listener
	}
	both, only4 := listen("[::]:5000"), listen(g.Addresses[0].String()+":5001")
	mapped, _ := connect(both, g.Addresses[0])
	v6, _ := connect(both, g.Addresses[1])
	v4, _ := connect(only4, g.Addresses[0])
	bystander, bystanderServer := connect(both, a.Host.IP4)

	g.MustRun("switchover", "--to", b.Name)
	for _, client := range []net.Conn{mapped, v6, v4} {
		if _, err := client.Read(make([]byte, 1)); !errors.Is(err, unix.ECONNRESET) {
			t.Errorf("the client of %s got %v, want a reset", client.RemoteAddr(), err)
		}
	}
	_, sendErr := bystanderServer.Write([]byte{1})
	if _, err := bystander.Read(make([]byte, 1)); err != nil || sendErr != nil {
		t.Errorf("a connection to the host's own address was harmed: %v, %v", sendErr, err)
	}
}

// arpTap is a socket for ARP on a host's service link.
type arpTap struct {
	g    *harness.Group
	host *lab.Host
	fd   int
	to   unix.SockaddrLinklayer
}

func tapARP(t *testing.T, g *harness.Group, h *lab.Host) *arpTap {
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP))
	tap := &arpTap{g: g, host: h, to: unix.SockaddrLinklayer{
		Protocol: protocol, Ifindex: h.Link().Attrs().Index, Halen: 6, Addr: [8]byte{255, 255, 255, 255, 255, 255},
	}}
	g.Must(h.NS.Do(func() (err error) {
		tap.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	t.Cleanup(func() { _ = unix.Close(tap.fd) })
	g.Must(unix.SetsockoptInt(tap.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1), unix.Bind(tap.fd, &tap.to))
	return tap
}

func (tap *arpTap) claim(addr netip.Addr) {
	p, err := arp.NewPacket(arp.OperationRequest, tap.host.Link().Attrs().HardwareAddr, addr, make(net.HardwareAddr, 6), addr)
	tap.g.Must(err)
	payload, err := p.MarshalBinary()
	tap.g.Must(err, unix.Sendto(tap.fd, payload, 0, &tap.to))
}

// arrivals returns when, by the kernel's stamp, each packet of n's about addr has arrived since the last call.
func (tap *arpTap) arrivals(n *harness.Node, addr netip.Addr) (times []time.Time) {
	payload, control := make([]byte, 128), make([]byte, 64)
	for {
		size, controlSize, _, _, err := unix.Recvmsg(tap.fd, payload, control, 0)
		if errors.Is(err, unix.EAGAIN) {
			return times
		}
		tap.g.Must(err)
		var p arp.Packet
		var stamp unix.Timespec
		_, err = binary.Decode(control[unix.CmsgLen(0):controlSize], binary.NativeEndian, &stamp)
		tap.g.Must(err, p.UnmarshalBinary(payload[:size]))
		if p.TargetIP == addr && bytes.Equal(p.SenderHardwareAddr, n.Host.Link().Attrs().HardwareAddr) {
			times = append(times, time.Unix(stamp.Unix()))
		}
	}
}

func TestAddressStaysWithinASwitchsARPLimit(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, TimingOnlyFencing: true, Settings: harness.Settings{"fence.wait": "2s"}})
	tap := tapARP(t, g, g.Operator)
	a.PowerOff()
	g.WaitActive(b)
	for range 5 { // each repair starts a new burst of announcements
		g.Must(b.Host.DeleteAddress(g.Addresses[0]))
		g.WaitHolder(b)
	}
	g.Stays(1500*time.Millisecond, "b announces", b.Holds)

	times, most := tap.arrivals(b, g.Addresses[0]), 0
	for i, start := range times {
		after, _ := slices.BinarySearchFunc(times, start.Add(time.Second), time.Time.Compare)
		most = max(most, after-i)
	}
	t.Logf("%d packets, at most %d in a second", len(times), most)
	if most < 2 || most >= 15 {
		t.Errorf("%d ARP packets in one second, want some, and under 15", most)
	}
}

func TestAddressIsDefendedAgainstARival(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1})
	n, stranger := g.WaitSteady(), g.AddHost("stranger")
	mac := stranger.Link().Attrs().HardwareAddr.String()
	g.Undisturbed(0, func() {
		tapARP(t, g, stranger).claim(g.Addresses[0])
		g.WaitLog(n, mac)
		waitStatusMentions(g, mac, true)
	})
}

func waitStatusMentions(g *harness.Group, text string, want bool) {
	what := map[bool]string{true: "status to say ", false: "status to stop saying "}[want] + text
	g.WaitStatus(what, func(s harness.Status) bool { return strings.Contains(string(s.Raw), text) == want })
}
