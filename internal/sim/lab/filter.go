package lab

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"baton/internal/sim/lab/netns"
)

const neighborAdvert = 136 // the ICMPv6 type

// Traffic is a kind of packet.
type Traffic int

// The kinds of packet that a Rule can drop.
const (
	Everything Traffic = iota
	UDP                // over IPv4 or IPv6, but for a Client's probes and their answers
	TCP
	ARP
	NeighborAdverts // IPv6's counterpart of ARP replies and announcements
)

// Rule names packets that the switch silently drops, on all its networks.
// A nil host stands for every host: Rule{To: h, Only: UDP} is all UDP into h.
type Rule struct {
	From, To *Host
	Only     Traffic
}

// Between returns the rules that keep two hosts from hearing each other.
func Between(a, b *Host) []Rule { return []Rule{{From: a, To: b}, {From: b, To: a}} }

// Block starts to drop what the rules name, all at one instant.
func (l *Lab) Block(rules ...Rule) error {
	return l.filter.update(func(old []Rule) []Rule { return append(old, rules...) })
}

// Unblock lifts rules that were given to Block.
func (l *Lab) Unblock(rules ...Rule) error {
	return l.filter.update(func(old []Rule) []Rule {
		return slices.DeleteFunc(old, func(r Rule) bool { return slices.Contains(rules, r) })
	})
}

// UnblockAll lifts every rule.
func (l *Lab) UnblockAll() error { return l.filter.update(func([]Rule) []Rule { return nil }) }

// filter is the switch's packet filter. It sits in the switch because a filter
// on a host would tell the sender, with EPERM, and a real network does not.
type filter struct {
	sw    *netns.NS
	mu    sync.Mutex
	rules []Rule
}

func (f *filter) update(change func([]Rule) []Rule) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.rules = change(f.rules)
	err := f.sw.Do(func() error {
		conn, err := nftables.New()
		if err != nil {
			return err
		}
		table := conn.AddTable(&nftables.Table{Name: "lab", Family: nftables.TableFamilyBridge})
		chain := conn.AddChain(&nftables.Chain{
			Name: "forward", Table: table, Type: nftables.ChainTypeFilter,
			Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityFilter,
		})
		conn.FlushChain(chain)
		for _, rule := range f.rules {
			for _, from := range portMatches(expr.MetaKeyIIF, rule.From) {
				for _, to := range portMatches(expr.MetaKeyOIF, rule.To) {
					drop := []expr.Any{&expr.Verdict{Kind: expr.VerdictDrop}}
					conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: slices.Concat(from, to, rule.Only.match(), drop)})
				}
			}
		}
		return conn.Flush()
	})
	if err != nil {
		return fmt.Errorf("set the switch's filter (the kernel needs nftables for bridges): %w", err)
	}
	return nil
}

func portMatches(key expr.MetaKey, h *Host) [][]expr.Any {
	if h == nil {
		return [][]expr.Any{nil}
	}
	var matches [][]expr.Any
	for _, c := range h.cables {
		matches = append(matches, metaIs(key, binary.NativeEndian.AppendUint32(nil, uint32(c.port.Attrs().Index))))
	}
	return matches
}

func (t Traffic) match() []expr.Any {
	switch t {
	case UDP:
		echo := binary.BigEndian.AppendUint16(nil, echoPort)
		return slices.Concat(metaIs(expr.MetaKeyL4PROTO, []byte{unix.IPPROTO_UDP}),
			transport(0, expr.CmpOpNeq, echo), transport(2, expr.CmpOpNeq, echo))
	case TCP:
		return metaIs(expr.MetaKeyL4PROTO, []byte{unix.IPPROTO_TCP})
	case ARP:
		return metaIs(expr.MetaKeyPROTOCOL, binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP))
	case NeighborAdverts:
		return slices.Concat(metaIs(expr.MetaKeyL4PROTO, []byte{unix.IPPROTO_ICMPV6}),
			transport(0, expr.CmpOpEq, []byte{neighborAdvert}))
	default:
		return nil
	}
}

func metaIs(key expr.MetaKey, value []byte) []expr.Any {
	return []expr.Any{&expr.Meta{Key: key, Register: 1}, &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value}}
}

func transport(offset uint32, op expr.CmpOp, value []byte) []expr.Any {
	return []expr.Any{
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: uint32(len(value))},
		&expr.Cmp{Op: op, Register: 1, Data: value},
	}
}
