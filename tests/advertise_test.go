//go:build long || system

package tests

import (
	"encoding/binary"
	"fmt"
	"os"
	"testing"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

const innerHeartbeatPort = 7946

// forwardPorts makes a host a NAT box, which passes each UDP port to a node's heartbeat port under its own address.
func forwardPorts(box *lab.Host, to map[uint16]*harness.Node) error {
	big16 := func(n uint16) []byte { return binary.BigEndian.AppendUint16(nil, n) }
	return box.NS.Do(func() error {
		conn, err := nftables.New()
		if err != nil {
			return err
		}
		table := conn.AddTable(&nftables.Table{Name: "nat", Family: nftables.TableFamilyIPv4})
		chain := func(name string, hook *nftables.ChainHook, priority *nftables.ChainPriority) *nftables.Chain {
			return conn.AddChain(&nftables.Chain{Table: table, Name: name, Type: nftables.ChainTypeNAT, Hooknum: hook, Priority: priority})
		}
		in := chain("in", nftables.ChainHookPrerouting, nftables.ChainPriorityNATDest)
		for port, n := range to {
			conn.AddRule(&nftables.Rule{Table: table, Chain: in, Exprs: []expr.Any{
				&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2},
				&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: big16(port)},
				&expr.Immediate{Register: 1, Data: n.Host.IP4.AsSlice()}, &expr.Immediate{Register: 2, Data: big16(innerHeartbeatPort)},
				&expr.NAT{Type: expr.NATTypeDestNAT, Family: unix.NFPROTO_IPV4, RegAddrMin: 1, RegProtoMin: 2},
			}})
		}
		conn.AddRule(&nftables.Rule{Table: table, Chain: chain("out", nftables.ChainHookPostrouting, nftables.ChainPriorityNATSource), Exprs: []expr.Any{&expr.Masq{}}})
		if err := conn.Flush(); err != nil {
			return err
		}
		return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0)
	})
}

func TestHeartbeatsCrossNATByTheAdvertisedAddress(t *testing.T) {
	t.Parallel()
	settings := harness.RoomyTimings()
	settings["heartbeat.listen"] = fmt.Sprint(":", innerHeartbeatPort)
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: settings})
	a, b, box := g.Node("a"), g.Node("b"), g.AddHost("nat")
	g.Must(forwardPorts(box, map[uint16]*harness.Node{17001: a, 17002: b}))
	g.Block(lab.Rule{From: a.Host, To: b.Host, Only: lab.UDP}, lab.Rule{From: b.Host, To: a.Host, Only: lab.UDP})
	a.Set(harness.Settings{"heartbeat.advertise": box.IP4.String() + ":17001"})
	a.Start()
	g.WaitActive(a)
	b.Start()
	g.WaitStandby(b)
	g.Stays(harness.FailoverTimeout, "b is no witness at its own address", func() bool { return !g.Status().Member(b).Witness })

	changeByReload(g, b, harness.Settings{"heartbeat.advertise": box.IP4.String() + ":17002"})
	g.WaitStatus("b to be a witness", func(s harness.Status) bool { return s.Member(b).Witness })
	g.MustRun("switchover")
	g.WaitStatus("a to be b's witness", func(s harness.Status) bool { return s.Active == "b" && s.Member(a).Witness })
	b.Cut()
	g.WaitActive(a)
	g.WaitLog(a, "heard nothing from b")
}
