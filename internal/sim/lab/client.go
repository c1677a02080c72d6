package lab

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"baton/internal/sim/lab/netns"
)

const (
	echoPort     = 7007
	probeSize    = 16      // a sequence number and the time of sending
	socketBuffer = 4 << 20 // so that a busy machine loses nothing; the kernel may grant less
	// An answer later than this is as good as lost. Without the limit, probes
	// that queued for an ARP reply would hide the outage that they sat through.
	answerLimit = time.Second
)

func (h *Host) listenUDP(port int) (*net.UDPConn, error) {
	conn, err := netns.Open(h.NS, func() (*net.UDPConn, error) { return net.ListenUDP("udp", &net.UDPAddr{Port: port}) })
	if err != nil {
		return nil, err
	}
	return conn, conn.SetReadBuffer(socketBuffer)
}

// serveEcho answers each probe with the probe and the host's name. It runs in
// this process, so it goes on, like a kernel, when the host's processes do not.
func (h *Host) serveEcho() error {
	conn, err := h.listenUDP(echoPort)
	if err != nil {
		return err
	}
	h.lab.onClose(func() { conn.Close() })
	go func() {
		buf := make([]byte, probeSize, probeSize+len(h.Name))
		for {
			n, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			_, _ = conn.WriteToUDPAddrPort(append(buf[:n], h.Name...), from) // the client counts losses
		}
	}()
	return nil
}

// Client sends numbered UDP probes to one address and notes who answers.
type Client struct {
	conn  *net.UDPConn
	epoch time.Time
	stop  chan struct{}
	once  sync.Once
	wg    sync.WaitGroup

	mu      sync.Mutex
	spans   []Span
	stopped time.Time
}

// Span is a run of probes that one host answered without a loss.
type Span struct {
	Host        string
	First, Last time.Time // when the answers arrived

	firstSeq, lastSeq uint64
}

// Outage is the time between two answers, when probes were lost between them or the host changed.
type Outage struct {
	From, To   string // who answered before and after; To is empty if nobody has yet
	Start, End time.Time
	Lost       int // probes; not known while To is empty
}

// Duration is how long the client went without an answer. It includes up to one probe interval.
func (o Outage) Duration() time.Duration { return o.End.Sub(o.Start) }

func (o Outage) String() string {
	return fmt.Sprintf("%s from %q to %q, %d probes lost", o.Duration(), o.From, o.To, o.Lost)
}

// StartClient probes addr from this host at every interval, until Stop or the lab's Close.
func (h *Host) StartClient(addr netip.Addr, interval time.Duration) (*Client, error) {
	conn, err := h.listenUDP(0)
	if err != nil {
		return nil, fmt.Errorf("start a client on %s: %w", h.Name, err)
	}
	c := &Client{conn: conn, epoch: time.Now(), stop: make(chan struct{})}
	c.wg.Go(func() { c.send(netip.AddrPortFrom(addr, echoPort), interval) })
	c.wg.Go(c.receive)
	h.lab.onClose(c.Stop)
	return c, nil
}

// Stop ends the probing. The findings stay.
func (c *Client) Stop() {
	c.once.Do(func() {
		close(c.stop)
		c.conn.Close()
		c.wg.Wait()
		c.mu.Lock()
		defer c.mu.Unlock()
		c.stopped = time.Now()
	})
}

func (c *Client) send(to netip.AddrPort, interval time.Duration) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	var probe [probeSize]byte
	for seq := uint64(1); ; seq++ {
		binary.BigEndian.PutUint64(probe[:], seq)
		binary.BigEndian.PutUint64(probe[8:], uint64(time.Since(c.epoch)))
		_, _ = c.conn.WriteToUDPAddrPort(probe[:], to) // an unreachable host is a lost probe
		select {
		case <-ticker.C:
		case <-c.stop:
			return
		}
	}
}

func (c *Client) receive() {
	buf := make([]byte, 512)
	for {
		n, err := c.conn.Read(buf)
		if err != nil {
			return
		}
		now, sent := time.Now(), c.epoch.Add(time.Duration(binary.BigEndian.Uint64(buf[8:])))
		if n > probeSize && now.Sub(sent) <= answerLimit {
			c.record(binary.BigEndian.Uint64(buf), string(buf[probeSize:n]), now)
		}
	}
}

// record keeps spans sorted by sequence number: packets can overtake each other
// between processors, and that is no loss.
func (c *Client) record(seq uint64, host string, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := len(c.spans)
	for i > 0 && c.spans[i-1].firstSeq > seq {
		i--
	}
	if i > 0 && c.spans[i-1].lastSeq >= seq && c.spans[i-1].Host == host {
		return
	}
	c.spans = slices.Insert(c.spans, i, Span{Host: host, First: now, Last: now, firstSeq: seq, lastSeq: seq})
	c.merge(i + 1)
	c.merge(i)
}

// merge joins span i to the one before it, if nothing lies between them.
func (c *Client) merge(i int) {
	if i < 1 || i >= len(c.spans) {
		return
	}
	if a, b := &c.spans[i-1], c.spans[i]; a.Host == b.Host && a.lastSeq+1 == b.firstSeq {
		a.Last, a.lastSeq = b.Last, b.lastSeq
		c.spans = slices.Delete(c.spans, i, i+1)
	}
}

// Latest returns the newest span, or a zero one if nobody has answered.
func (c *Client) Latest() Span {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.spans) == 0 {
		return Span{}
	}
	return c.spans[len(c.spans)-1]
}

// Outages returns the outages since the first answer, with a last one that is
// still open if there has been no answer for a second.
func (c *Client) Outages() []Outage {
	c.mu.Lock()
	defer c.mu.Unlock()
	end := c.stopped
	if end.IsZero() {
		end = time.Now()
	}
	var outages []Outage
	for i, span := range c.spans {
		if i+1 < len(c.spans) {
			next := c.spans[i+1]
			lost := max(int(next.firstSeq)-int(span.lastSeq)-1, 0)
			outages = append(outages, Outage{From: span.Host, To: next.Host, Start: span.Last, End: next.First, Lost: lost})
		} else if end.Sub(span.Last) > answerLimit {
			outages = append(outages, Outage{From: span.Host, Start: span.Last, End: end})
		}
	}
	return outages
}
