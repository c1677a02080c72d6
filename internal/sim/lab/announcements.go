package lab

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"baton/internal/sim/lab/netns"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Announcement is a gratuitous ARP packet or an unsolicited neighbour advertisement.
type Announcement struct {
	Time time.Time
	Addr netip.Addr

	Host string // whose link had the sender's MAC on arrival; empty if none
}

// Sniffer records the announcements that reach one host.
type Sniffer struct {
	mu   sync.Mutex
	seen []Announcement
}

// Offsets in an Ethernet frame.
const (
	offSourceMAC    = 6
	offEtherType    = 12
	offARPSender    = 28
	offARPTarget    = 38
	offIPv6Next     = 20
	offIPv6Dest     = 38
	offICMPv6Type   = 54
	offAdvertTarget = 62
)

// Sniff records announcements that reach the host's ServiceLink, until the lab's Close.
func (h *Host) Sniff() (*Sniffer, error) {
	// Announcements are broadcast or multicast; the filter spares us all other traffic.
	groupOnly, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: 0, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 1, SkipFalse: 1},
		bpf.RetConstant{Val: 128},
		bpf.RetConstant{Val: 0},
	})
	if err != nil {
		return nil, err
	}
	link := &net.Interface{Index: h.Link().Attrs().Index}
	conn, err := netns.Open(h.NS, func() (*packet.Conn, error) {
		return packet.Listen(link, packet.Raw, unix.ETH_P_ALL, &packet.Config{Filter: groupOnly})
	})
	if err != nil {
		return nil, fmt.Errorf("sniff on %s: %w", h.Name, err)
	}
	s, done := &Sniffer{}, make(chan struct{})
	h.lab.onClose(func() { conn.Close(); <-done })
	go func() {
		defer close(done)
		frame := make([]byte, 128)
		for {
			n, _, err := conn.ReadFrom(frame)
			if err != nil {
				return
			}
			if addr, ok := announced(frame[:n]); ok {
				seen := Announcement{Time: time.Now(), Addr: addr, Host: h.lab.owner(frame[offSourceMAC:offEtherType])}
				s.mu.Lock()
				s.seen = append(s.seen, seen)
				s.mu.Unlock()
			}
		}
	}()
	return s, nil
}

// Announcements returns what has been seen, oldest first.
func (s *Sniffer) Announcements() []Announcement {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.seen)
}

func announced(frame []byte) (netip.Addr, bool) {
	if len(frame) < offARPTarget+4 {
		return netip.Addr{}, false
	}
	switch binary.BigEndian.Uint16(frame[offEtherType:]) {
	case unix.ETH_P_ARP:
		sender, target := [4]byte(frame[offARPSender:]), [4]byte(frame[offARPTarget:])
		return netip.AddrFrom4(sender), sender == target
	case unix.ETH_P_IPV6:
		if len(frame) >= offAdvertTarget+16 && frame[offIPv6Next] == unix.IPPROTO_ICMPV6 &&
			frame[offICMPv6Type] == neighborAdvert && frame[offIPv6Dest] == 0xff {
			return netip.AddrFrom16([16]byte(frame[offAdvertTarget:])), true
		}
	}
	return netip.Addr{}, false
}

func (l *Lab) owner(mac net.HardwareAddr) string {
	for _, h := range l.Hosts() {
		if link, err := h.NS.Netlink().LinkByName(ServiceLink); err == nil && bytes.Equal(link.Attrs().HardwareAddr, mac) {
			return h.Name
		}
	}
	return ""
}
