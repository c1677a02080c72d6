// Package wire sends the ARP and neighbour discovery packets that announce an address or ask for it,
// and hears other hosts claim it.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/hostnet"
)

// snapLength is enough of a packet to see whose address it claims.
const snapLength = 128

// followPause has a stream of claims read in batches.
const followPause = 50 * time.Millisecond

var errAnswersLost = errors.New("too much ARP or neighbour traffic: an answer may have been lost")

// Sockets are the packet sockets, which serve every interface and stay open because closing one takes
// many milliseconds. A probe itself reads what has arrived when its round ends, so an answer cannot be
// missed by a reader that was slow. The kernel filters, so other traffic wakes nobody.
type Sockets struct {
	// senderMu keeps the sender from being closed under a send.
	senderMu sync.RWMutex
	sender   int

	mu        sync.Mutex
	listeners [2]listener // ARP, then IPv6
}

// listener receives the packets that claim a probed address, and while none is probed, nothing.
type listener struct {
	fd       int
	file     *os.File // owns fd, and wakes the reader
	wide     bool     // the filter passes every claim
	protocol uint16
	probes   map[netip.Addr][]*Watch
}

// Claim is a packet in which the owner of MAC said that it holds IP.
type Claim struct {
	IP    netip.Addr
	Index int
	MAC   [6]byte
}

func (c Claim) String() string { return fmt.Sprintf("%s at %s", c.IP, net.HardwareAddr(c.MAC[:])) }

// Watch collects the claims to some addresses.
type Watch struct {
	IPs []netip.Addr
	// Heard, if set, is called for the first claim since the last collection, with the lock of the Sockets held.
	Heard func()

	// Guarded by the lock of the Sockets.
	claims []Claim
	lost   error
}

func (p *Watch) hear(c Claim) {
	const mostClaims = 256
	if len(p.claims) == 0 && p.Heard != nil {
		p.Heard()
	}
	switch {
	case slices.Contains(p.claims, c):
	case len(p.claims) < mostClaims:
		p.claims = append(p.claims, c)
	default:
		p.lost = errAnswersLost
	}
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}

// packetSocket opens a socket that receives nothing until it is bound.
func packetSocket() (int, error) {
	return unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
}

// Open opens the sockets, which needs CAP_NET_RAW.
func Open() (*Sockets, error) {
	sender, err := packetSocket()
	if err != nil {
		return nil, err
	}
	// Room for a thousand services that announce at once.
	_ = unix.SetsockoptInt(sender, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 1<<20)
	w := &Sockets{sender: sender, listeners: [2]listener{{fd: -1, protocol: unix.ETH_P_ARP}, {fd: -1, protocol: unix.ETH_P_IPV6}}}
	for i := range w.listeners {
		if err := w.listeners[i].open(); err != nil {
			w.Close()
			return nil, err
		}
		go w.follow(&w.listeners[i])
	}
	return w, nil
}

// follow hands out claims as they arrive, until the socket is closed.
func (w *Sockets) follow(l *listener) {
	raw, err := l.file.SyscallConn()
	if err != nil {
		return
	}
	arrived := func(fd uintptr) bool {
		_, _, err := unix.Recvfrom(int(fd), nil, unix.MSG_PEEK)
		return !errors.Is(err, unix.EAGAIN)
	}
	for raw.Read(arrived) == nil {
		w.mu.Lock()
		l.drain()
		w.mu.Unlock()
		time.Sleep(followPause)
	}
}

// Close takes tens of milliseconds.
func (w *Sockets) Close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.senderMu.Lock()
	defer w.senderMu.Unlock()
	var closing sync.WaitGroup
	for i := range w.listeners {
		l := &w.listeners[i]
		l.fd = -1
		closing.Go(func() { _ = l.file.Close() })
	}
	_ = unix.Close(w.sender)
	w.sender = -1
	closing.Wait()
}

// Send never waits: with a full buffer it fails.
func (w *Sockets) Send(l hostnet.Link, p Packet) error {
	to := unix.SockaddrLinklayer{Protocol: networkOrder(p.protocol), Ifindex: l.Index, Halen: uint8(len(p.to))}
	copy(to.Addr[:], p.to[:])
	w.senderMu.RLock()
	defer w.senderMu.RUnlock()
	if err := unix.Sendto(w.sender, p.payload, 0, &to); err != nil {
		return fmt.Errorf("send on %s: %w", l.Name, err)
	}
	return nil
}

// Listen starts or stops the collection of answers for p.
func (w *Sockets) Listen(p *Watch, on bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	var failures error
	for i := range w.listeners {
		l := &w.listeners[i]
		l.drain() // what is waiting predates p
		changed := false
		for _, ip := range p.IPs {
			if ip.Is4() != (l.protocol == unix.ETH_P_ARP) {
				continue
			}
			changed = true
			l.probes[ip] = slices.DeleteFunc(l.probes[ip], func(other *Watch) bool { return other == p })
			if on {
				l.probes[ip] = append(l.probes[ip], p)
			} else if len(l.probes[ip]) == 0 {
				delete(l.probes, ip)
			}
		}
		if changed {
			failures = errors.Join(failures, l.filter())
		}
	}
	return failures
}

// Collect returns the claims heard for p since the last call.
func (w *Sockets) Collect(p *Watch) ([]Claim, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := range w.listeners {
		w.listeners[i].drain()
	}
	claims, err := p.claims, p.lost
	p.claims, p.lost = nil, nil
	return claims, err
}

func (l *listener) open() (err error) {
	l.probes = map[netip.Addr][]*Watch{}
	if l.fd, err = packetSocket(); err != nil {
		return err
	}
	l.file = os.NewFile(uintptr(l.fd), "claims")
	_ = unix.SetsockoptInt(l.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 1<<20)
	if err := l.filter(); err != nil {
		return err
	}
	return unix.Bind(l.fd, &unix.SockaddrLinklayer{Protocol: networkOrder(l.protocol)})
}

// filter has the kernel pass only claims whose last four bytes match a probed address, so that a storm
// of other ARP cannot crowd out an answer. With more addresses than a jump can span, all claims pass.
func (l *listener) filter() error {
	const (
		loadByte = unix.BPF_LD | unix.BPF_B | unix.BPF_ABS
		loadWord = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS
		ifEqual  = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
		longest  = 255
	)
	wide := len(l.probes) > longest
	if wide && l.wide {
		return nil
	}
	reject, accept := unix.SockFilter{Code: unix.BPF_RET}, unix.SockFilter{Code: unix.BPF_RET, K: snapLength}
	program := []unix.SockFilter{{Code: loadWord, K: arpSenderIP}}
	if l.protocol == unix.ETH_P_IPV6 {
		program = []unix.SockFilter{
			{Code: loadByte, K: ipv6NextHeader}, {Code: ifEqual, K: unix.IPPROTO_ICMPV6, Jt: 1}, reject,
			{Code: loadByte, K: ipv6HeaderSize}, {Code: ifEqual, K: typeAdvert, Jt: 1}, reject,
			{Code: loadWord, K: advertTarget + net.IPv6len - 4},
		}
	}
	if left := len(l.probes); !wide {
		for ip := range l.probes {
			bytes := ip.As16()
			program = append(program, unix.SockFilter{Code: ifEqual, K: binary.BigEndian.Uint32(bytes[12:]), Jt: uint8(left)})
			left--
		}
		program = append(program, reject)
	}
	program = append(program, accept)
	err := unix.SetsockoptSockFprog(l.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
	if err != nil {
		return fmt.Errorf("set the filter for answers: %w", err)
	}
	l.wide = wide
	return nil
}

// drain hands waiting claims to their probes. If any may have been lost, no running round is quiet.
func (l *listener) drain() {
	err := l.read()
	if stats, statsErr := unix.GetsockoptTpacketStats(l.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); statsErr == nil && stats.Drops > 0 {
		err = errAnswersLost
	}
	if err == nil {
		return
	}
	for _, probes := range l.probes {
		for _, p := range probes {
			p.lost = err
		}
	}
}

func (l *listener) read() error {
	const flood = 8192 // more than the buffer holds, so only a flood gets this far
	var buf [snapLength]byte
	for range flood {
		n, sender, err := unix.Recvfrom(l.fd, buf[:], 0)
		if errors.Is(err, unix.EAGAIN) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("read answers: %w", err)
		}
		from, isLink := sender.(*unix.SockaddrLinklayer)
		ip, isClaim := claimedIP(l.protocol, buf[:n])
		// Frames of a VLAN that this host is not on arrive as being for another host.
		if !isLink || !isClaim || from.Pkttype == unix.PACKET_OTHERHOST {
			continue
		}
		for _, p := range l.probes[ip] {
			p.hear(Claim{IP: ip, Index: from.Ifindex, MAC: [6]byte(from.Addr[:6])})
		}
	}
	return errAnswersLost
}
