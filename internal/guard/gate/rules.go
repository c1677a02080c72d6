package gate

import (
	"net"
	"os"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Priorities of the chains.
const (
	beforeTracking = -310 // and after fragments are joined
	beforeDNAT     = -160 // and after tracking
	afterSNAT      = 310
)

// The arp family numbers its hooks in its own way.
const (
	arpInput  = 0
	arpOutput = 1
)

// refusal is the chain that ends a packet.
const refusal = "refuse"

// writeRules replaces all rules. The kernel swaps them at once.
func (t table) writeRules(s Spec) {
	t.c.nft.FlushTable(t.Table)
	if t.isARP() {
		const sender, target = 14, 24
		isOpen := network(2, 2).in(openARP)
		t.hook("input", arpInput, 0, isOpen, rule(network(target, 4).in(floating4), drop))
		t.hook("output", arpOutput, 0, isOpen, rule(network(sender, 4).in(floating4), drop))
		return
	}
	t.chain(&nftables.Chain{Name: refusal}, rule(isTCP, reset), rule(drop))

	isOpen := meta(expr.MetaKeyNFPROTO).in(openIP)
	fromLoopback := rule(meta(expr.MetaKeyIIF).is(native32(loopbackIndex)), accept)
	toLoopback := rule(meta(expr.MetaKeyOIF).is(native32(loopbackIndex)), accept)
	resets := rule(isTCP, hasResetFlag, accept)
	translated := translatedReplies()

	// Before NAT, for ports that lead to a container. Packets that only pass through have no local address.
	t.hook("prerouting", unix.NF_INET_PRE_ROUTING, beforeTracking, isOpen, fromLoopback,
		each(toAddress, refuse), t.dropDiscovery(solicitation, s), each(toPort, toLocal, refuse))
	// For what is delivered here without a local address, such as broadcasts.
	t.hook("input", unix.NF_INET_LOCAL_IN, beforeTracking, isOpen, fromLoopback, each(toPort, refuse))
	// The reset goes to the sender, so that it does not send the reply again once the gate is lifted.
	t.hook("output", unix.NF_INET_LOCAL_OUT, beforeDNAT, isOpen, toLoopback, resets,
		each(fromAddress, refuse), t.dropDiscovery(advertisement, s), each(fromPort, refuse), translated)
	t.hook("forward", unix.NF_INET_FORWARD, beforeDNAT, isOpen, resets, translated)
	// Only here does a container's reply have the service's address and port. This hook cannot send resets.
	t.hook("postrouting", unix.NF_INET_POST_ROUTING, afterSNAT, isOpen, toLoopback, resets,
		each(fromAddress, drop), each(fromPort, fromLocal, drop))
}

// dropDiscovery drops neighbour discovery of that kind whose target is a floating address. The targets are
// plain numbers within the rule: with a named set of addresses, Debian 12's nft cannot load its own listing.
func (t table) dropDiscovery(kind byte, s Spec) rules {
	var targets []nftables.SetElement
	for _, a := range s.Addresses {
		if a.Is6() {
			targets = append(targets, nftables.SetElement{Key: a.AsSlice()})
		}
	}
	if len(targets) == 0 {
		return nil
	}
	number := nftables.TypeInteger
	number.Bytes = net.IPv6len
	list := &nftables.Set{Table: t.Table, ID: namedSetID + uint32(kind), Name: "__set%d", Anonymous: true, Constant: true, KeyType: number}
	t.c.note(t.c.nft.AddSet(list, targets))
	return rule(isIPv6, isICMPv6, transport(0, 1).is([]byte{kind}),
		clause(transport(8, net.IPv6len)), clause{&expr.Lookup{SourceRegister: register, SetName: list.Name, SetID: list.ID}}, drop)
}

// translatedReplies resets a sender behind DNAT. These rules would turn connection
// tracking on, so they are left out where it is off. NAT cannot be in use there.
func translatedReplies() rules {
	count, err := os.ReadFile("/proc/sys/net/netfilter/nf_conntrack_count")
	if err != nil || strings.TrimSpace(string(count)) == "0" {
		return nil
	}
	return rule(isTCP, isTranslatedReply, tracked(expr.CtKeyPROTODST).in(tcpPorts), refuse)
}

// hook writes a chain that applies its rules unless the gate is open.
func (t table) hook(name string, hook nftables.ChainHook, priority nftables.ChainPriority, isOpen clause, whileShut ...rules) {
	// Asked twice: before Linux 6.17, a lookup that overlaps a refresh can miss both the old element and the new.
	pass := rule(isOpen, accept)
	policy := nftables.ChainPolicyAccept
	t.chain(&nftables.Chain{Name: name, Type: nftables.ChainTypeFilter, Hooknum: &hook, Priority: &priority, Policy: &policy},
		pass, pass, slices.Concat(whileShut...))
}

func (t table) chain(chain *nftables.Chain, all ...rules) {
	chain.Table = t.Table
	t.c.nft.AddChain(chain)
	for _, r := range slices.Concat(all...) {
		t.c.nft.AddRule(&nftables.Rule{Table: t.Table, Chain: chain, Exprs: r})
	}
}
