//go:build long || system

package tests

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/record"
	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func TestWitnessesAppearUnaskedAndThenNothingIsWritten(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{DefaultTimings: true, NoHooks: true, NoHealthCheck: true})
	active := g.WaitSteady()
	s := g.WaitStatus("every node to be in sync", func(harness.Status) bool { return len(storedTerm(g).InSync) == 3 })
	for _, n := range g.Nodes {
		if s.Member(n).Witness != (n != active) {
			t.Errorf("the witnesses should be all but %s: %s", active, s)
		}
	}
	etcd := g.EtcdClient()
	raftIndex := func() uint64 { // it also counts grants and writes that change nothing
		reply, err := etcd.Status(g.Context(), g.Etcd.Endpoints()[0])
		g.Must(err)
		return reply.RaftIndex
	}
	before := raftIndex()
	g.Undisturbed(6*time.Second, nil) // longer than the default lease
	if written := raftIndex() - before; written != 0 {
		t.Errorf("the idle group made %d raft entries", written)
	}
}

func TestWitnessOnlyNodeNeverServesAndBridgesAnOutage(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, NodeSettings: map[string]harness.Settings{"b": {"witness_only": true, "priority": 100}}})
	a, b := g.Node("a"), g.Node("b")
	g.WaitSteady()
	if s := g.Status(); s.Active != a.Name || s.Clustered || s.Member(b) != (harness.Member{Node: b.Name, Role: "witness", Witness: true}) {
		t.Fatalf("b should be a witness and no standby: %s", s)
	}
	rideOutEtcdOutage(t, g, 2*harness.LeaseTTL)

	a.Stop()
	g.Undisturbed(harness.LeaseTTL, nil)
	if s := g.Status(); s.Active != "" || s.Blocked == "" {
		t.Errorf("nobody should serve, and status should say why: %s", s)
	}
	if runs := slices.Concat(g.Hooks().On(b), g.Hooks().Of(harness.BecomeClustered)); len(runs) > 0 {
		t.Errorf("the witness caused %v", runs)
	}
}

func TestWitnessThatStopsCleanlyIsDroppedFirst(t *testing.T) {
	t.Parallel()
	// Heartbeats are so far apart that missed ones cannot explain the drop.
	g := harness.New(t, harness.Options{Nodes: 2, Settings: harness.Settings{"failover_timeout": "8s", "lease_ttl": "8s"}})
	active := g.WaitSteady()
	g.Others(active)[0].Stop()
	if term := storedTerm(g); len(term.Witnesses) > 0 || term.Holder.Node != active.Name || !term.IsHeld() {
		t.Errorf("after the witness's exit the term is %+v", term)
	}
	if moves := g.History().Moves(); len(moves) != 1 {
		t.Errorf("the address went %v", moves)
	}
}

func TestWitnessBehindAFirewallLeavesTheLeaseRule(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{"heartbeats", "acknowledgements"} {
		t.Run(lost, func(t *testing.T) {
			t.Parallel()
			// The drop has to be written within failover_timeout.
			const timeout = 3 * time.Second
			g := harness.New(t, harness.Options{Nodes: 2, Settings: harness.Settings{"failover_timeout": timeout, "lease_ttl": timeout}})
			active := g.WaitSteady()
			standby := g.Others(active)[0]
			rule := lab.Rule{From: active.Host, To: standby.Host, Only: lab.UDP}
			if lost == "acknowledgements" {
				rule.From, rule.To = rule.To, rule.From
			}
			g.Undisturbed(timeout+time.Second, func() { g.Block(rule) })
			if s := waitStatusWarning(g, "lease rule", "UDP", standby.Name); s.Active != active.Name || s.Member(standby).Witness {
				t.Fatalf("%s should serve with no witness: %s", active, s)
			}
			g.Undisturbed(0, func() { g.Unblock(); g.WaitSteady() })
		})
	}
}

// captureHeartbeats returns the next real heartbeats and acknowledgements on a witness's link, as payloads.
func captureHeartbeats(g *harness.Group, witness *harness.Node) (packets [][]byte) {
	var socket *os.File
	g.Must(witness.Host.NS.Do(func() error {
		everything := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(everything))
		socket = os.NewFile(uintptr(fd), "capture")
		return err
	}))
	defer socket.Close()
	g.Must(socket.SetReadDeadline(time.Now().Add(g.Timeout)))
	const ipHeader, udpHeader, protocolAt, kindAt = 20, 8, 9, 3
	for kinds := map[byte]int{}; kinds[1] < 3 || kinds[2] < 3; {
		frame := make([]byte, 256)
		n, err := socket.Read(frame)
		g.Must(err)
		if p := frame[ipHeader+udpHeader : max(n, ipHeader+udpHeader)]; frame[0] == 0x45 && frame[protocolAt] == unix.IPPROTO_UDP && strings.HasPrefix(string(p), "bt\x01") {
			packets = append(packets, p)
			kinds[p[kindAt]]++
		}
	}
	return packets
}

// withSpoiledCopies adds, for each packet, copies that are cut short, too long, or have a byte raised.
// Among the last are higher terms, generations and sequence numbers.
func withSpoiledCopies(packets [][]byte) [][]byte {
	all := slices.Clone(packets)
	for _, p := range packets {
		all = append(all, append(slices.Clone(p), 0), append(slices.Clone(p), make([]byte, 2000)...))
		for i := range p {
			forged := slices.Clone(p)
			forged[i]++
			all = append(all, p[:i], forged)
		}
	}
	return all
}

// floodHeartbeatPorts sends the packets round and round from the operator's host to every
// node. The test fails if a node answers one, or if the flood ends before the test does.
func floodHeartbeatPorts(t *testing.T, g *harness.Group, packets [][]byte) {
	var targets []netip.AddrPort
	for _, n := range g.Nodes {
		reply, err := g.EtcdClient().Get(g.Context(), harness.Key("members/"+n.Name))
		g.Must(err)
		var member record.Member
		if len(reply.Kvs) != 1 || json.Unmarshal(reply.Kvs[0].Value, &member) != nil || member.Heartbeat.Addr() != n.Host.IP4 {
			t.Fatalf("%s has published no heartbeat address: %v", n, reply.Kvs)
		}
		targets = append(targets, member.Heartbeat)
	}
	var conn *net.UDPConn
	g.Must(g.Operator.NS.Do(func() (err error) { conn, err = net.ListenUDP("udp4", nil); return err }))
	// Packets for a dead host wait for ARP, and must not fill the buffer.
	g.Must(conn.SetWriteBuffer(4 << 20))
	ctx, stop := context.WithTimeout(t.Context(), 3*g.Timeout)
	var wg sync.WaitGroup
	t.Cleanup(func() { stop(); conn.Close(); wg.Wait() })
	wg.Go(func() {
		for sent := 0; ctx.Err() == nil; sent++ {
			for _, to := range targets {
				_, _ = conn.WriteToUDPAddrPort(packets[sent%len(packets)], to) // a node may be off
			}
			if sent%50 == 0 { // up to 5,000 a second for each node
				time.Sleep(10 * time.Millisecond)
			}
		}
		if errors.Is(ctx.Err(), context.DeadlineExceeded) {
			t.Error("the flood ended before the test")
		}
	})
	wg.Go(func() {
		if _, from, err := conn.ReadFromUDPAddrPort(make([]byte, 100)); err == nil {
			t.Errorf("%s answered a forged or replayed packet", from)
		}
	})
}

func TestWitnessHeedsNoForgedOrReplayedPacket(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Settings: harness.RoomyTimings()})
	active := g.WaitSteady()
	standby := g.Others(active)[0]
	genuine, before := captureHeartbeats(g, standby), storedTerm(g)
	g.Undisturbed(before.Timings.FailoverTimeout*3/2, func() {
		floodHeartbeatPorts(t, g, slices.Concat(withSpoiledCopies(genuine), slices.Repeat(genuine, 100)))
	})
	if after := storedTerm(g); after.Number != before.Number || after.Generation != before.Generation {
		t.Errorf("the flood changed the term from %+v to %+v", before, after)
	}
	// Only an acknowledged heartbeat can delay a failover, and the flood checks that none is.
	active.PowerOff()
	g.WaitActive(standby)
	g.WaitLog(standby, "its witnesses heard nothing")
}

func TestWitnessCannotBeImitatedToKeepAnActiveServing(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2})
	active := g.WaitSteady()
	standby := g.Others(active)[0]
	genuine := captureHeartbeats(g, standby)
	floodHeartbeatPorts(t, g, slices.Concat(withSpoiledCopies(genuine), slices.Repeat(genuine, 100)))
	g.Block(slices.Concat(lab.Between(active.Host, standby.Host), lab.Between(active.Host, g.Etcd.Members[0].Host))...)
	g.WaitActive(standby) // the observer checks that the old active let go first
	g.WaitHook(active, harness.BecomeStandby, 1)
}
