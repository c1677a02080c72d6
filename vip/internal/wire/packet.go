package wire

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/mdlayher/arp"
	"github.com/mdlayher/ndp"
	"golang.org/x/sys/unix"

	"baton/internal/hostnet"
)

// Offsets from the start of the network header.
const (
	arpSenderIP    = 14
	ipv6NextHeader = 6
	ipv6HeaderSize = 40
	advertTarget   = ipv6HeaderSize + 8

	typeAdvert = 136 // ICMPv6 neighbour advertisement
)

var broadcast = [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// Packet is an Ethernet payload; the kernel adds the header.
type Packet struct {
	protocol uint16
	to       [6]byte
	payload  []byte
}

// Announcements returns the packets that point neighbours' caches for ip at l.
func Announcements(l hostnet.Link, ip netip.Addr) ([]Packet, error) {
	if ip.Is6() {
		advert, err := ndpPacket(ip, netip.IPv6LinkLocalAllNodes(), &ndp.NeighborAdvertisement{
			Router:        l.Router, // without it, neighbours would drop their routes through a router
			Override:      true,
			TargetAddress: ip,
			Options:       []ndp.Option{&ndp.LinkLayerAddress{Direction: ndp.Target, Addr: l.MAC[:]}},
		})
		return []Packet{advert}, err
	}
	// Equipment differs in which form it heeds. Linux takes a reply as gratuitous only if both MACs are equal.
	request, err := arpPacket(arp.OperationRequest, l.MAC, ip, [6]byte{}, ip)
	if err != nil {
		return nil, err
	}
	reply, err := arpPacket(arp.OperationReply, l.MAC, ip, l.MAC, ip)
	return []Packet{request, reply}, err
}

// Question returns a packet that makes a holder of ip answer, and teaches nobody anything about ip.
func Question(l hostnet.Link, ip netip.Addr) (Packet, error) {
	if ip.Is4() {
		return arpPacket(arp.OperationRequest, l.MAC, netip.IPv4Unspecified(), [6]byte{}, ip)
	}
	// An unspecified source would be duplicate detection, and disable the address on a host that is
	// adding it. The answer is read off the link, so a source that only follows from the MAC will do.
	source := l.LinkLocal
	if !source.IsValid() || source == ip {
		m := l.MAC
		source = netip.AddrFrom16([16]byte{0: 0xfe, 1: 0x80, 8: m[0] ^ 2, m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5]})
	}
	group, err := ndp.SolicitedNodeMulticast(ip)
	if err != nil {
		return Packet{}, err
	}
	return ndpPacket(source, group, &ndp.NeighborSolicitation{
		TargetAddress: ip,
		Options:       []ndp.Option{&ndp.LinkLayerAddress{Direction: ndp.Source, Addr: l.MAC[:]}},
	})
}

func arpPacket(op arp.Operation, senderMAC [6]byte, sender netip.Addr, targetMAC [6]byte, target netip.Addr) (Packet, error) {
	p, err := arp.NewPacket(op, net.HardwareAddr(senderMAC[:]), sender, net.HardwareAddr(targetMAC[:]), target)
	if err != nil {
		return Packet{}, err
	}
	payload, err := p.MarshalBinary()
	return Packet{protocol: unix.ETH_P_ARP, to: broadcast, payload: payload}, err
}

func ndpPacket(source, group netip.Addr, message ndp.Message) (Packet, error) {
	body, err := ndp.MarshalMessageChecksum(message, source, group)
	if err != nil {
		return Packet{}, err
	}
	header := []byte{0: 6 << 4, ipv6NextHeader: unix.IPPROTO_ICMPV6, 7: ndp.HopLimit}
	binary.BigEndian.PutUint16(header[4:], uint16(len(body)))
	g := group.As16()
	return Packet{
		protocol: unix.ETH_P_IPV6,
		to:       [6]byte{0x33, 0x33, g[12], g[13], g[14], g[15]},
		payload:  slices.Concat(header, source.AsSlice(), g[:], body),
	}, nil
}

// claimedIP returns the IP that a received packet says its sender holds.
func claimedIP(protocol uint16, payload []byte) (netip.Addr, bool) {
	if protocol == unix.ETH_P_ARP {
		var p arp.Packet
		err := p.UnmarshalBinary(payload)
		return p.SenderIP, err == nil
	}
	if len(payload) < advertTarget+net.IPv6len || payload[ipv6NextHeader] != unix.IPPROTO_ICMPV6 || payload[ipv6HeaderSize] != typeAdvert {
		return netip.Addr{}, false
	}
	return netip.AddrFromSlice(payload[advertTarget : advertTarget+net.IPv6len])
}
