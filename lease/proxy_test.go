package lease

import (
	"context"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// proxy stands between the client and one member.
type proxy struct {
	address string
	silent  atomic.Bool
	epoch   atomic.Int64
	delay   atomic.Int64 // of each answer, in nanoseconds
}

// blackHole silences all connections for good, also those made before heal. That is
// the worst case of TCP's back-off: only a new connection notices the end of the outage.
func (p *proxy) blackHole() { p.silent.Store(true); p.epoch.Add(1) }
func (p *proxy) heal()      { p.epoch.Add(1); p.silent.Store(false) }

func newProxy(t *testing.T, url string) *proxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	p := &proxy{address: listener.Addr().String()}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
			if err != nil {
				client.Close()
				continue
			}
			context.AfterFunc(t.Context(), func() { client.Close(); server.Close() })
			epoch := p.epoch.Load()
			go p.pump(server, client, epoch, false)
			go p.pump(client, server, epoch, true)
		}
	}()
	return p
}

func (p *proxy) pump(to, from net.Conn, epoch int64, answers bool) {
	defer to.Close()
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		if answers {
			time.Sleep(time.Duration(p.delay.Load()))
		}
		if p.silent.Load() || p.epoch.Load() != epoch {
			continue
		}
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

func (c *cluster) proxies() (proxies []*proxy, addresses []string) {
	for _, url := range c.urls() {
		p := newProxy(c.t, url)
		proxies, addresses = append(proxies, p), append(addresses, p.address)
	}
	return proxies, addresses
}
