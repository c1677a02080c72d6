package harness

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"baton/internal/sim/lab"
	"baton/internal/sim/lab/netns"
)

// Style is a way to use the servers of a Gated group.
type Style string

// A connection that fails is opened again, whatever the style.
const (
	NewConnections   Style = "a new TCP connection for each request"
	OneConnection    Style = "one TCP connection"
	Stream           Style = "one TCP connection on which only the server talks"
	Datagrams        Style = "UDP"
	UngatedDatagrams Style = "UDP to a port that is not in fence.ports"

	// One that hangs does not keep the next from trying.
	overlappingConnections Style = "TCP connections that overlap"
)

// GatedStyles are those that use a port in fence.ports.
func GatedStyles() []Style { return []Style{NewConnections, OneConnection, Stream, Datagrams} }

// patience is for a reply over TCP. A Stream has no limit.
const patience = 5 * time.Second

// Reply is what a server said.
type Reply struct {
	Host string // "" if no reply has come
	// Made is when the server wrote it. Unlike Received, that is not put off by a client that runs late.
	Made, Received time.Time
	Active         bool // see Node.ActiveMark
}

// Request is one request and what became of it.
type Request struct {
	Sent time.Time
	Reply
	Err error
}

// Caller is a client that keeps all its requests and their replies.
type Caller struct {
	To    netip.Addr
	Style Style

	from  *netns.NS
	every time.Duration
	ctx   context.Context
	stop  context.CancelFunc

	mu       sync.Mutex
	requests []Request
}

// Call starts a Caller on a host, with a pause of every between its requests. It runs until Stop, or the end of the test.
func (g *Group) Call(from *lab.Host, to netip.Addr, style Style, every time.Duration) *Caller {
	g.t.Helper()
	return g.call(from.NS, to, style, every)
}

func (g *Group) call(from *netns.NS, to netip.Addr, style Style, every time.Duration) *Caller {
	g.t.Helper()
	c := &Caller{To: to, Style: style, from: from, every: every}
	c.ctx, c.stop = context.WithCancel(g.alive)
	switch style {
	case Datagrams:
		g.Must(c.startDatagrams(UDPPort))
	case UngatedDatagrams:
		g.Must(c.startDatagrams(UngatedPort))
	case overlappingConnections:
		// Each waits for the one before to dial. Otherwise a busy machine falls behind, and the backlog makes it busier.
		g.callers.Go(func() {
			c.repeat(func() {
				dials := make(chan struct{})
				g.callers.Go(func() { c.connect(sync.OnceFunc(func() { close(dials) })) })
				<-dials
			})
		})
	default:
		g.callers.Go(func() { c.repeat(func() { c.connect(func() {}) }) })
	}
	return c
}

func (c *Caller) String() string { return fmt.Sprintf("the client of %s, with %s", c.To, c.Style) }

// Stop ends the requests. The findings stay.
func (c *Caller) Stop() { c.stop() }

// Requests returns all requests so far, in the order in which they were sent.
func (c *Caller) Requests() []Request {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.requests)
}

// Replies returns those that the node made from one time to another.
func (c *Caller) Replies(n *Node, from, to time.Time) (replies []Reply) {
	for _, r := range c.Requests() {
		if r.Host == n.Name && !r.Made.Before(from) && !r.Made.After(to) {
			replies = append(replies, r.Reply)
		}
	}
	return replies
}

// WaitReply waits until each caller gets a fresh reply from the node.
func (g *Group) WaitReply(n *Node, callers ...*Caller) {
	g.t.Helper()
	since := time.Now()
	for _, c := range callers {
		g.Wait(fmt.Sprintf("%s to answer %s", n, c), func() bool { return len(c.Replies(n, since, time.Now())) > 0 })
	}
}

func (c *Caller) repeat(f func()) {
	for ; c.ctx.Err() == nil; time.Sleep(c.every) {
		f()
	}
}

// begin returns the number of a new request.
func (c *Caller) begin() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests = append(c.requests, Request{Sent: time.Now()})
	return len(c.requests) - 1
}

func (c *Caller) end(number int, reply Reply, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests[number].Reply, c.requests[number].Err = reply, err
}

func parseReply(line string) (number int, reply Reply, err error) {
	var made int64
	if _, err := fmt.Sscan(line, &number, &reply.Host, &made, &reply.Active); err != nil {
		return 0, Reply{}, fmt.Errorf("the reply %q is damaged: %w", line, err)
	}
	reply.Made, reply.Received = time.Unix(0, made), time.Now()
	return number, reply, nil
}

func (c *Caller) startDatagrams(port uint16) error {
	conn, err := netns.Open(c.from, func() (*net.UDPConn, error) { return net.ListenUDP("udp", nil) })
	if err != nil {
		return err
	}
	context.AfterFunc(c.ctx, func() { _ = conn.Close() })
	go c.repeat(func() {
		_, _ = conn.WriteToUDPAddrPort(fmt.Append(nil, c.begin()), netip.AddrPortFrom(c.To, port)) // it stays unanswered
	})
	go func() {
		for buf := make([]byte, 512); ; {
			size, err := conn.Read(buf)
			if err != nil {
				return
			}
			if number, reply, err := parseReply(string(buf[:size])); err == nil {
				c.end(number, reply, nil)
			}
		}
	}()
	return nil
}

// connect opens one connection, and uses it for as long as the style and the server allow.
func (c *Caller) connect(dialing func()) {
	defer dialing() // the namespace may be gone
	number := c.begin()
	conn, err := netns.Open(c.from, func() (net.Conn, error) {
		dialing()
		return (&net.Dialer{Timeout: patience}).DialContext(c.ctx, "tcp", netip.AddrPortFrom(c.To, TCPPort).String())
	})
	if err != nil {
		c.end(number, Reply{}, err)
		return
	}
	defer conn.Close()
	defer context.AfterFunc(c.ctx, func() { _ = conn.Close() })()
	if c.Style == Stream {
		_, _ = fmt.Fprintln(conn, streamRequest) // the read fails too
	}
	for replies := bufio.NewReader(conn); ; number = c.begin() {
		reply, err := c.exchange(conn, replies)
		c.end(number, reply, err)
		if err != nil || c.Style == NewConnections || c.Style == overlappingConnections {
			return
		}
		if c.Style == OneConnection {
			time.Sleep(c.every)
		}
	}
}

func (c *Caller) exchange(conn net.Conn, replies *bufio.Reader) (Reply, error) {
	if c.Style != Stream {
		_, err := fmt.Fprintln(conn, 0)
		if err := errors.Join(err, conn.SetReadDeadline(time.Now().Add(patience))); err != nil {
			return Reply{}, err
		}
	}
	line, err := replies.ReadString('\n')
	if err != nil {
		return Reply{}, err
	}
	_, reply, err := parseReply(line)
	return reply, err
}
