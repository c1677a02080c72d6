package heartbeat

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/sys/listen"
)

// Socket is a UDP port, shared by any number of groups.
type Socket struct {
	conn *net.UDPConn
	raw  syscall.RawConn
	done chan struct{}
	log  *slog.Logger

	mu     sync.Mutex // never held to send: the reader would queue behind every group's heartbeats
	groups map[tag]*Group
	warned bool
}

// Group is one service's use of a Socket.
type Group struct {
	socket  *Socket
	deliver func(core.Event)

	mu      sync.Mutex // taken after the socket's
	signer  *signer    // nil until there is a key; changed only under both locks
	repeats repeats
	buffer  [packetSize]byte
}

// Listen opens HOST:PORT, or a free port on all addresses if that is empty.
func Listen(address string, log *slog.Logger) (*Socket, error) {
	port, err := listen.Early().ListenPacket(context.Background(), "udp", address)
	if err != nil {
		return nil, fmt.Errorf("heartbeat.listen: %w", err)
	}
	conn := port.(*net.UDPConn)
	raw, err := conn.SyscallConn()
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("heartbeat.listen: %w", err)
	}
	s := &Socket{conn: conn, raw: raw, done: make(chan struct{}), log: log, groups: map[tag]*Group{}}
	s.retune()
	go s.receive()
	return s, nil
}

// Address is what the socket is bound to. Its host may be unspecified.
func (s *Socket) Address() netip.AddrPort {
	a := s.conn.LocalAddr().(*net.UDPAddr).AddrPort()
	return netip.AddrPortFrom(a.Addr().Unmap(), a.Port())
}

// Close ends the socket and its goroutine.
func (s *Socket) Close() {
	s.conn.Close()
	<-s.done
}

// Join adds a group. Its authentic packets reach deliver as core.Heartbeat or core.Ack.
func (s *Socket) Join(deliver func(core.Event)) *Group { return &Group{socket: s, deliver: deliver} }

// SetKey sets or replaces the group's key.
func (g *Group) SetKey(key record.Key) { g.setSigner(newSigner(key)) }

// Leave stops the group's packets.
func (g *Group) Leave() { g.setSigner(nil) }

func (g *Group) setSigner(next *signer) {
	s := g.socket
	s.mu.Lock()
	defer s.mu.Unlock()
	g.mu.Lock()
	defer g.mu.Unlock()
	// A group that replaces this one may have taken the tag already.
	if g.signer != nil && s.groups[g.signer.tag] == g {
		delete(s.groups, g.signer.tag)
	}
	g.signer, g.repeats = next, repeats{}
	if next != nil {
		s.groups[next.tag] = g
	}
	s.retune()
}

func (s *Socket) retune() {
	_ = s.raw.Control(func(fd uintptr) { // fails only after Close
		tune(int(fd), maps.Keys(s.groups), len(s.groups))
		s.warnIfCramped(int(fd))
	})
}

// warnIfCramped says once that a burst may not fit, since all groups send their heartbeats at one instant.
func (s *Socket) warnIfCramped(fd int) {
	size, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
	if err == nil && !s.warned && size < len(s.groups)*bufferPerGroup {
		s.warned = true
		s.log.Warn("the heartbeat socket's buffer is too small for more services, so heartbeats may be lost; "+
			"give baton CAP_NET_ADMIN, or raise net.core.rmem_max to 4096 for each service", "bytes", size, "services", len(s.groups))
	}
}

// Send sends one packet. A failure is a lost packet like any other. It never
// waits for room: a lost heartbeat is harmless, and a blocked supervisor is not.
// A write deadline would not do, since a busy host can miss one before it has tried.
func (g *Group) Send(to netip.AddrPort, kind Kind, b core.Beat) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.signer != nil && to.IsValid() {
		_ = g.socket.raw.Control(func(fd uintptr) { sendPacket(fd, g.signer.seal(g.buffer[:], kind, b), to) })
	}
}

func (s *Socket) receive() {
	defer close(s.done)
	receiveAll(s.raw, func(p []byte, from netip.AddrPort) {
		switch g, kind, beat := s.open(p); {
		case g == nil:
		case kind == Heartbeat:
			g.deliver(core.Heartbeat{Beat: beat, From: from})
		default:
			g.deliver(core.Ack{Beat: beat})
		}
	})
}

func (s *Socket) open(p []byte) (*Group, Kind, core.Beat) {
	t, _ := tagOf(p)
	s.mu.Lock()
	g := s.groups[t]
	s.mu.Unlock()
	if g == nil {
		return nil, 0, core.Beat{}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.signer != nil {
		if kind, beat, ok := g.signer.open(p); ok && g.repeats.admit(kind, beat, time.Now()) {
			return g, kind, beat
		}
	}
	return nil, 0, core.Beat{}
}
