package witness

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// sendTimeout bounds a send into a full socket buffer. A lost heartbeat is
// harmless, and a blocked supervisor is not.
const sendTimeout = 2 * time.Millisecond

// Socket is a UDP port, shared by any number of groups.
type Socket struct {
	conn *net.UDPConn
	done chan struct{}

	mu     sync.Mutex
	groups map[tag]*Group
	buffer [packetSize]byte
}

// Group is one service's use of a Socket.
type Group struct {
	socket  *Socket
	deliver func(core.Event)
	signer  *signer // nil until there is a key
}

// Listen opens HOST:PORT, or a free port on all addresses if that is empty.
func Listen(address string) (*Socket, error) {
	local, err := net.ResolveUDPAddr("udp", address)
	if err != nil {
		return nil, fmt.Errorf("heartbeat.listen: %w", err)
	}
	conn, err := net.ListenUDP("udp", local)
	if err != nil {
		return nil, fmt.Errorf("heartbeat.listen: %w", err)
	}
	s := &Socket{conn: conn, done: make(chan struct{}), groups: map[tag]*Group{}}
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
func (g *Group) SetKey(key record.Key) {
	g.Leave()
	g.socket.mu.Lock()
	defer g.socket.mu.Unlock()
	g.signer = newSigner(key)
	g.socket.groups[g.signer.tag] = g
}

// Leave stops the group's packets.
func (g *Group) Leave() {
	g.socket.mu.Lock()
	defer g.socket.mu.Unlock()
	if g.signer != nil {
		delete(g.socket.groups, g.signer.tag)
		g.signer = nil
	}
}

// Send sends one packet. A failure is a lost packet like any other.
func (g *Group) Send(to netip.AddrPort, kind Kind, b core.Beat) {
	s := g.socket
	s.mu.Lock()
	defer s.mu.Unlock()
	if g.signer != nil {
		_ = s.conn.SetWriteDeadline(time.Now().Add(sendTimeout))
		_, _ = s.conn.WriteToUDPAddrPort(g.signer.seal(s.buffer[:], kind, b), to)
	}
}

func (s *Socket) receive() {
	defer close(s.done)
	var buffer [packetSize + 1]byte // one more, to see a packet that is too long
	for {
		n, from, err := s.conn.ReadFromUDPAddrPort(buffer[:])
		if errors.Is(err, net.ErrClosed) {
			return
		}
		switch g, kind, beat := s.open(buffer[:max(n, 0)]); {
		case g == nil:
		case kind == Heartbeat:
			g.deliver(core.Heartbeat{Beat: beat, From: from})
		default:
			g.deliver(core.Ack{Beat: beat})
		}
	}
}

func (s *Socket) open(p []byte) (*Group, Kind, core.Beat) {
	t, _ := tagOf(p)
	s.mu.Lock()
	defer s.mu.Unlock()
	if g := s.groups[t]; g != nil {
		if kind, beat, ok := g.signer.open(p); ok {
			return g, kind, beat
		}
	}
	return nil, 0, core.Beat{}
}
