package web

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// The limit on connections keeps clients from using up memory, or the descriptors that hooks and etcd need.
	// It is a sixteenth of the process's descriptors, within these bounds.
	fewestConnections, mostConnections = 128, 512
	// grace is how long a request is safe from being dropped to make room.
	grace = 250 * time.Millisecond
	// tlsHandshake is the first byte of a TLS connection. No HTTP request begins with it.
	tlsHandshake = 0x16
)

func connectionLimit() int {
	var files syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) // else the fewest
	return int(min(max(files.Cur/16, fewestConnections), mostConnections))
}

// listener keeps a bounded number of connections, and drops one rather than have a newcomer wait:
// a balancer that gets no answer marks the active node down.
type listener struct {
	net.Listener
	limit int
	tls   *tls.Config

	mu   sync.Mutex
	open map[*conn]struct{}
}

func (l *listener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: raw, owner: l, source: sourceOf(addressOf(raw.RemoteAddr()))}
	for !l.admit(c) {
		time.Sleep(grace / 10)
	}
	return c, nil
}

// admit fails only while the connections that could be dropped are in their grace.
func (l *listener) admit(c *conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.open) >= l.limit {
		victim := l.leastMissed()
		if victim == nil {
			return false
		}
		delete(l.open, victim)
		victim.Conn.Close()
	}
	c.since = time.Now()
	l.open[c] = struct{}{}
	return true
}

// leastMissed chooses from the source with the most connections, so that a stranger displaces
// only its own. Of those it takes an idle one if it can, and the one that has been as it is for longest.
func (l *listener) leastMissed() (victim *conn) {
	count := map[netip.Prefix]int{}
	for c := range l.open {
		count[c.source]++
	}
	for c := range l.open {
		switch {
		case c.changing.Load():
		case victim == nil || count[c.source] > count[victim.source]:
			victim = c
		case count[c.source] < count[victim.source]:
		case c.idle && !victim.idle, c.idle == victim.idle && c.since.Before(victim.since):
			victim = c
		}
	}
	if victim == nil || !victim.idle && time.Since(victim.since) < grace {
		return nil
	}
	return victim
}

// crowded says that clients should be told to close their connections. Unlike a drop, that cannot cross a request.
func (l *listener) crowded() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.open) > l.limit*3/4
}

// follow is the server's ConnState.
func (l *listener) follow(nc net.Conn, state http.ConnState) {
	c := nc.(*conn)
	l.mu.Lock()
	defer l.mu.Unlock()
	c.idle, c.since = state == http.StateIdle, time.Now()
}

// Close drops the connections too, with no farewell in TLS, which a client could hold up.
func (l *listener) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.open {
		c.Conn.Close()
	}
	clear(l.open)
	return l.Listener.Close()
}

// conn speaks TLS if its client does. One port serves both, so that turning TLS on for
// the token breaks no balancer's check and no scrape.
type conn struct {
	net.Conn
	owner    *listener
	source   netip.Prefix
	changing atomic.Bool // it waits for the outcome of a change, and is not dropped

	// The server reads before it writes, and never twice at once.
	in     io.Reader
	secure atomic.Pointer[tls.Conn]

	// Under owner.mu.
	idle  bool
	since time.Time
}

func (c *conn) Read(p []byte) (int, error) {
	if c.in == nil {
		first := make([]byte, 1)
		if _, err := io.ReadFull(c.Conn, first); err != nil {
			return 0, err
		}
		c.in = io.MultiReader(bytes.NewReader(first), c.Conn)
		if first[0] == tlsHandshake {
			_ = c.SetWriteDeadline(time.Now().Add(readTimeout)) // the server sets its own only once it has a request
			secure := tls.Server(replayed{c.Conn, c.in}, c.owner.tls)
			c.in = secure
			c.secure.Store(secure)
		}
	}
	return c.in.Read(p)
}

func (c *conn) Write(p []byte) (int, error) {
	if secure := c.secure.Load(); secure != nil {
		return secure.Write(p)
	}
	return c.Conn.Write(p)
}

func (c *conn) Close() (err error) {
	if secure := c.secure.Load(); secure != nil {
		err = secure.Close()
	} else {
		err = c.Conn.Close()
	}
	c.owner.mu.Lock()
	defer c.owner.mu.Unlock()
	delete(c.owner.open, c)
	return err
}

// private reports whether nobody on the network can read the connection.
func (c *conn) private() bool {
	return c.secure.Load() != nil || addressOf(c.LocalAddr()).IsLoopback() && addressOf(c.RemoteAddr()).IsLoopback()
}

// replayed is a connection with the bytes put back that were read from it.
type replayed struct {
	net.Conn
	in io.Reader
}

func (r replayed) Read(p []byte) (int, error) { return r.in.Read(p) }

type connKey struct{}

// withConn is the server's ConnContext.
func withConn(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

func connOf(r *http.Request) *conn { return r.Context().Value(connKey{}).(*conn) }

func addressOf(a net.Addr) netip.Addr {
	tcp, _ := a.(*net.TCPAddr)
	return tcp.AddrPort().Addr().Unmap().WithZone("")
}

// sourceOf returns the addresses that one client may have: with IPv6, a whole /64.
func sourceOf(ip netip.Addr) netip.Prefix {
	source, _ := ip.Prefix(min(ip.BitLen(), 64)) // the length is in range
	return source
}
