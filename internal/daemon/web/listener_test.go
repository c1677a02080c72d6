package web

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"testing"
	"time"
)

// balancer keeps its connection.
type balancer struct {
	net.Conn
	in *bufio.Reader
}

func connect(t *testing.T, s *steered, from string) balancer {
	c, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}).DialContext(t.Context(), "tcp", s.address())
	must(t, err)
	must(t, c.SetDeadline(time.Now().Add(time.Minute)))
	t.Cleanup(func() { c.Close() })
	return balancer{c, bufio.NewReader(c)}
}

func (b balancer) check(t *testing.T) (toldToClose bool) {
	t.Helper()
	_, err := io.WriteString(b, "HEAD /active?service=db HTTP/1.1\r\nHost: db\r\n\r\n")
	must(t, err)
	response, err := http.ReadResponse(b.in, &http.Request{Method: http.MethodHead})
	must(t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		t.Fatal(response.Status)
	}
	return response.Close
}

// withoutTimeouts leaves a newcomer no way in but the room that is made for it.
func withoutTimeouts(s *steered) {
	s.server.listener.limit, s.server.http.ReadTimeout = fewestConnections, 0
}

func TestEveryBalancerIsAnswered(t *testing.T) {
	t.Parallel()
	s := steer(t, withoutTimeouts)
	var kept []balancer
	for range 150 {
		if b := connect(t, s, "127.0.0.1"); !b.check(t) {
			kept = append(kept, b)
		}
	}
	if len(kept) == 0 || len(kept) >= fewestConnections {
		t.Errorf("%d connections were kept", len(kept))
	}
	for _, b := range kept { // none was dropped without being told
		b.check(t)
	}
}

func TestSilentConnectionsDisplaceOnlyTheirOwn(t *testing.T) {
	t.Parallel()
	s := steer(t, withoutTimeouts)
	regular := connect(t, s, "127.0.0.2")
	regular.check(t)
	for i := range 2 * fewestConnections {
		_, err := io.WriteString(connect(t, s, "127.0.0.9"), []string{"", "GET /act", "\x16\x03"}[i%3])
		must(t, err)
	}
	connect(t, s, "127.0.0.3").check(t)
	connect(t, s, "127.0.0.9").check(t)
	regular.check(t)
	l := s.server.listener
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.open) > fewestConnections {
		t.Errorf("%d connections are open", len(l.open))
	}
}
