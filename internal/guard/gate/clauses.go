package gate

import (
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

type (
	// A clause is a condition or a verdict, or several in a row.
	clause []expr.Any
	// A value loads something of the packet into the register.
	value []expr.Any
	rules []clause
)

const (
	register      = 1
	loopbackIndex = 1

	solicitation  = 135
	advertisement = 136
)

var (
	accept = clause{&expr.Verdict{Kind: expr.VerdictAccept}}
	drop   = clause{&expr.Verdict{Kind: expr.VerdictDrop}}
	refuse = clause{&expr.Verdict{Kind: expr.VerdictGoto, Chain: refusal}}
	reset  = clause{&expr.Reject{Type: unix.NFT_REJECT_TCP_RST}}

	isIPv4   = meta(expr.MetaKeyNFPROTO).is([]byte{unix.NFPROTO_IPV4})
	isIPv6   = meta(expr.MetaKeyNFPROTO).is([]byte{unix.NFPROTO_IPV6})
	isTCP    = meta(expr.MetaKeyL4PROTO).is([]byte{unix.IPPROTO_TCP})
	isUDP    = meta(expr.MetaKeyL4PROTO).is([]byte{unix.IPPROTO_UDP})
	isICMPv6 = meta(expr.MetaKeyL4PROTO).is([]byte{unix.IPPROTO_ICMPV6})

	hasResetFlag = transport(13, 1).has([]byte{0x04})
	// The direction is IP_CT_DIR_REPLY, and the status has IPS_DST_NAT.
	isTranslatedReply = join(tracked(expr.CtKeyDIRECTION).is([]byte{1}), tracked(expr.CtKeySTATUS).has(native32(0x20)))

	fromLocal = value{&expr.Fib{Register: register, FlagSADDR: true, ResultADDRTYPE: true}}.is(native32(unix.RTN_LOCAL))
	toLocal   = value{&expr.Fib{Register: register, FlagDADDR: true, ResultADDRTYPE: true}}.is(native32(unix.RTN_LOCAL))

	fromAddress = []clause{join(isIPv4, network(12, 4).in(floating4)), join(isIPv6, network(8, 16).in(floating6))}
	toAddress   = []clause{join(isIPv4, network(16, 4).in(floating4)), join(isIPv6, network(24, 16).in(floating6))}
	fromPort    = []clause{join(isTCP, transport(0, 2).in(tcpPorts)), join(isUDP, transport(0, 2).in(udpPorts))}
	toPort      = []clause{join(isTCP, transport(2, 2).in(tcpPorts)), join(isUDP, transport(2, 2).in(udpPorts))}
)

func join(parts ...clause) clause { return slices.Concat(parts...) }

func rule(parts ...clause) rules { return rules{join(parts...)} }

// each makes one rule for each of the alternatives.
func each(alternatives []clause, rest ...clause) (all rules) {
	for _, first := range alternatives {
		all = append(all, join(first, join(rest...)))
	}
	return all
}

func meta(key expr.MetaKey) value { return value{&expr.Meta{Key: key, Register: register}} }

// tracked loads from the packet's connection. A port is that of its first packet.
func tracked(key expr.CtKey) value { return value{&expr.Ct{Key: key, Register: register}} }

func network(offset, size uint32) value {
	return value{&expr.Payload{DestRegister: register, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: size}}
}

func transport(offset, size uint32) value {
	return value{&expr.Payload{DestRegister: register, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: size}}
}

func (v value) is(data []byte) clause {
	return join(clause(v), clause{&expr.Cmp{Op: expr.CmpOpEq, Register: register, Data: data}})
}

func (v value) has(bits []byte) clause {
	zero := make([]byte, len(bits))
	return join(clause(v), clause{
		&expr.Bitwise{SourceRegister: register, DestRegister: register, Len: uint32(len(bits)), Mask: bits, Xor: zero},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: register, Data: zero},
	})
}

func (v value) in(s set) clause {
	return join(clause(v), clause{&expr.Lookup{SourceRegister: register, SetName: s.name}})
}
