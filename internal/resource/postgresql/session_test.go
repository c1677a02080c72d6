package postgresql

import (
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
)

func TestAPeerIsNeverToldThePassword(t *testing.T) {
	const password, asksInClear = "correct-horse-battery", "R\x00\x00\x00\x08\x00\x00\x00\x03"
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	heard := make(chan string)
	go func() {
		var all strings.Builder
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			message := make([]byte, 1<<10)
			if n, _ := conn.Read(message); n == 8 { // it asks for TLS
				_, _ = io.WriteString(conn, "N")
			} else {
				_, _ = io.WriteString(conn, asksInClear)
				n, _ = conn.Read(message)
				all.Write(message[:n])
			}
			conn.Close()
		}
		heard <- all.String()
	}()
	_, err = dialPeer(t.Context(), netip.MustParseAddrPort(listener.Addr().String()), password, false)
	listener.Close()
	if got := <-heard; err == nil || !strings.Contains(err.Error(), "require_auth") || strings.Contains(got, password) {
		t.Fatalf("the error is %v, and the server heard %q", err, got)
	}
}
