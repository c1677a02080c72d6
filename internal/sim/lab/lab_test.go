package lab

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/mdlayher/arp"
	"github.com/vishvananda/netlink"

	"baton/internal/sim/lab/netns"
)

func TestMain(m *testing.M) {
	ServeEtcdIfAsked()
	netns.Main(m)
}

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

func threeHosts(t *testing.T) (l *Lab, a, b, c *Host) {
	t.Helper()
	t.Parallel()
	l, err := New(Options{Management: true})
	check(t, err)
	t.Cleanup(func() { check(t, l.Close()) })
	a, errA := l.AddHost("a")
	b, errB := l.AddHost("b")
	c, errC := l.AddHost("c")
	check(t, errA, errB, errC)
	return l, a, b, c
}

// expectUDP sends datagrams until one arrives, or for a short while if none should.
func expectUDP(t *testing.T, from, to *Host, addr netip.Addr, want bool) {
	t.Helper()
	in, errIn := to.listenUDP(0)
	out, errOut := from.listenUDP(0)
	check(t, errIn, errOut)
	defer in.Close()
	defer out.Close()
	target := netip.AddrPortFrom(addr, netip.MustParseAddrPort(in.LocalAddr().String()).Port())
	arrives := func() bool {
		_, _ = out.WriteToUDPAddrPort([]byte{1}, target)
		check(t, in.SetReadDeadline(time.Now().Add(100*time.Millisecond)))
		_, err := in.Read(make([]byte, 1))
		return err == nil
	}
	if want {
		eventually(t, "UDP reaches "+addr.String(), arrives)
	} else if arrives() {
		t.Fatalf("UDP from %s reached %s", from.Name, addr)
	}
}

func hasCarrier(t *testing.T, h *Host) bool {
	link, err := h.NS.Netlink().LinkByName(ServiceLink)
	check(t, err)
	return link.Attrs().OperState == netlink.OperUp
}

func TestCutKeepsTheCarrierAndUnplugDoesNot(t *testing.T) {
	_, a, b, _ := threeHosts(t)
	check(t, a.Cut())
	expectUDP(t, b, a, a.IP4, false)
	expectUDP(t, a, b, b.ManagementIP, false)
	if !hasCarrier(t, a) {
		t.Fatal("a cut host lost its carrier")
	}
	check(t, a.Heal(), a.Unplug())
	eventually(t, "the carrier goes", func() bool { return !hasCarrier(t, a) })
	expectUDP(t, b, a, a.ManagementIP, true)
	check(t, a.Heal())
	expectUDP(t, b, a, a.IP6, true)
}

func TestRulesDropOnlyWhatTheyName(t *testing.T) {
	l, a, b, c := threeHosts(t)
	for _, addr := range []netip.Addr{b.IP4, b.IP6, b.ManagementIP} {
		expectUDP(t, a, b, addr, true)
		for _, rule := range []Rule{{From: a, To: b}, {From: a, Only: UDP}} {
			check(t, l.Block(rule))
			expectUDP(t, a, b, addr, false)
			expectUDP(t, c, b, addr, true)
			expectUDP(t, c, a, a.IP4, true)
			check(t, l.Unblock(rule))
		}
	}
	check(t, l.Block(Rule{Only: UDP}))
	client, err := a.StartClient(b.IP4, time.Millisecond)
	check(t, err)
	eventually(t, "probes pass a UDP block", func() bool { return client.Latest().Host == "b" })

	check(t, l.UnblockAll(), l.Block(Rule{To: a, Only: ARP}, Rule{To: a, Only: NeighborAdverts}))
	check(t, b.AddAddress(Floating4(0)), b.AddAddress(Floating6(0)))
	for _, addr := range []netip.Addr{Floating4(0), Floating6(0)} {
		expectUDP(t, a, b, addr, false)
		expectUDP(t, c, b, addr, true)
	}
}

func TestPowerOffIsSilentAndKillsDetachedProcesses(t *testing.T) {
	l, a, b, _ := threeHosts(t)
	_, err := a.Start(exec.Command("sh", "-c", "(sleep 600 &); exec tail -f /dev/null"))
	check(t, err, a.AddAddress(Floating4(0)))
	eventually(t, "both run", func() bool { pids, _ := a.PIDs("sleep", "tail"); return len(pids) == 2 })
	listener, err := a.Listen(":80")
	check(t, err)
	conn, err := b.Dial(t.Context(), "tcp", net.JoinHostPort(a.IP4.String(), "80"))
	check(t, err)
	defer conn.Close()

	check(t, a.PowerOff(), listener.Close(), conn.SetReadDeadline(time.Now().Add(200*time.Millisecond)))
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("the peer heard of the power-off: %v", err)
	}
	pids, err := a.PIDs()
	check(t, err, a.PowerOn())
	history, err := l.Addresses.History()
	check(t, err)
	if holders := history.Holders(Floating4(0)); len(pids)+len(holders) > 0 {
		t.Fatalf("left over: processes %v, holders %v", pids, holders)
	}
	expectUDP(t, b, a, a.IP4, true)
	expectUDP(t, b, a, a.IP6, true)
}

func TestWatcherKeepsTheTrueOrder(t *testing.T) {
	l, a, b, _ := threeHosts(t)
	vip := Floating4(0)
	var want []string
	for range 20 {
		check(t, a.AddAddress(vip), a.DeleteAddress(vip), b.AddAddress(vip), b.DeleteAddress(vip))
		want = append(want, "+a", "-a", "+b", "-b")
	}
	check(t, a.AddAddress(vip), b.AddAddress(vip), a.DeleteAddress(vip))
	history, err := l.Addresses.History()
	check(t, err)
	if got := history.Of(vip).Moves(); !slices.Equal(got, append(want, "+a", "+b", "-a")) {
		t.Fatalf("events: %v", got)
	}
	if o := history.Overlaps(); len(o) != 1 || o[0].End.IsZero() || history.TwoHolders() != o[0].Duration() {
		t.Fatalf("overlaps: %v", o)
	}
}

func TestClientAndSnifferSeeAMove(t *testing.T) {
	_, a, b, c := threeHosts(t)
	vip := Floating4(0)
	check(t, a.AddAddress(vip))
	sniffer, errSniff := c.Sniff()
	client, err := c.StartClient(vip, time.Millisecond)
	check(t, errSniff, err)
	eventually(t, "a answers", func() bool { return client.Latest().Host == "a" })
	check(t, a.Cut())
	eventually(t, "an open outage", func() bool {
		return slices.ContainsFunc(client.Outages(), func(o Outage) bool { return o.To == "" })
	})
	check(t, b.AddAddress(vip), b.NS.Do(func() error {
		link, err := net.InterfaceByName(ServiceLink)
		if err != nil {
			return err
		}
		conn, err := arp.Dial(link)
		if err != nil {
			return err
		}
		defer conn.Close()
		all := net.HardwareAddr{255, 255, 255, 255, 255, 255}
		announcement, err := arp.NewPacket(arp.OperationRequest, link.HardwareAddr, vip, all, vip)
		return errors.Join(err, conn.WriteTo(announcement, all))
	}))
	eventually(t, "b answers", func() bool { return client.Latest().Host == "b" })
	if !slices.ContainsFunc(client.Outages(), func(o Outage) bool {
		return o.From == "a" && o.To == "b" && o.Lost > 0 && o.Duration() > time.Second
	}) {
		t.Fatalf("outages: %v", client.Outages())
	}
	eventually(t, "the announcement is seen", func() bool {
		seen := sniffer.Announcements()
		return len(seen) == 1 && seen[0].Host == "b" && seen[0].Addr == vip
	})
}

func TestOvertakingIsNoLoss(t *testing.T) {
	var c Client
	for _, seq := range []uint64{1, 3, 2, 4, 4, 7} {
		c.record(seq, "a", time.Now())
	}
	c.stopped = c.Latest().Last
	if o := c.Outages(); len(o) != 1 || o[0].Lost != 2 {
		t.Fatalf("outages: %v", o)
	}
}

func TestEmbeddedEtcd(t *testing.T) { testEtcd(t, EtcdOptions{Members: 3}) }

func testEtcd(t *testing.T, opts EtcdOptions) {
	l, a, _, _ := threeHosts(t)
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	etcd, err := l.AddEtcd(opts)
	check(t, err, etcd.Start(ctx))
	client, err := etcd.Client(a)
	check(t, err)
	defer client.Close()
	_, err = client.Put(ctx, "k", "v")
	check(t, err)
	keys := func() int64 {
		reply, err := client.Get(ctx, "k")
		check(t, err)
		return reply.Count
	}
	first, err := etcd.Leader(ctx)
	check(t, err, first.Stop())
	second, err := etcd.Leader(ctx)
	check(t, err, etcd.Start(ctx))
	if second == first || keys() != 1 {
		t.Fatal("the cluster did not outlive its leader")
	}
	check(t, etcd.Wipe(), etcd.Start(ctx))
	if keys() != 0 {
		t.Fatal("a key outlived the wipe")
	}
}

func TestFreezeReturnsOnlyOnceNothingRuns(t *testing.T) {
	l, a, _, _ := threeHosts(t)
	file := l.Dir + "/ticks"
	size := func() int { text, _ := os.ReadFile(file); return len(text) }
	_, err := a.Start(exec.Command("sh", "-c", `while echo >>"$0"; do sleep 0.001; done`, file))
	check(t, err)
	for frozenAt, round := 0, 0; round < 5; round++ {
		eventually(t, "it runs", func() bool { return size() > frozenAt })
		check(t, a.Freeze())
		frozenAt = size()
		time.Sleep(20 * time.Millisecond)
		if size() != frozenAt {
			t.Fatal("a frozen process wrote")
		}
		check(t, a.Thaw())
	}
}
