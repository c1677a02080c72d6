package harness

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sim/lab/netns"
)

// The ports of the server that each node of a Gated group has, on all its addresses.
const (
	TCPPort     = 7201 // in fence.ports
	UDPPort     = 7202 // in fence.ports
	UngatedPort = 7203 // UDP
)

// streamRequest asks for a reply at every streamEvery, for as long as the connection lasts.
const (
	streamRequest = "stream"
	streamEvery   = 50 * time.Millisecond
)

// ActiveMark is a file that hooks may create and remove. Each Reply says whether it was there. A power-off removes it.
func (n *Node) ActiveMark() string { return filepath.Join(n.RunDir, "server-is-active") }

// serve runs in this process, so it is a service that goes on when all of baton is frozen or dead.
func (n *Node) serve() error {
	listener, err := n.Host.Listen(fmt.Sprint(":", TCPPort))
	if err != nil {
		return err
	}
	n.g.closeAtEnd(listener)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go n.serveConnection(conn)
		}
	}()
	return errors.Join(n.serveDatagrams(UDPPort), n.serveDatagrams(UngatedPort))
}

func (n *Node) reply(request string) []byte {
	_, err := os.Stat(n.ActiveMark())
	return fmt.Appendln(nil, request, n.Name, time.Now().UnixNano(), err == nil)
}

func (n *Node) serveConnection(conn net.Conn) {
	defer conn.Close()
	defer n.g.closeAtEnd(conn)()
	for requests := bufio.NewScanner(conn); requests.Scan(); {
		_, err := conn.Write(n.reply("0")) // only datagrams need a number
		for err == nil && requests.Text() == streamRequest {
			time.Sleep(streamEvery)
			_, err = conn.Write(n.reply("0"))
		}
	}
}

func (n *Node) serveDatagrams(port int) error {
	conn, err := netns.Open(n.Host.NS, func() (*net.UDPConn, error) { return net.ListenUDP("udp", &net.UDPAddr{Port: port}) })
	if err != nil {
		return err
	}
	n.g.closeAtEnd(conn)
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	// Handing a request's packet info back makes the reply come from the address that was asked.
	failed := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1) })
	go func() {
		request, info := make([]byte, 64), make([]byte, 128)
		for {
			size, infoSize, _, from, err := conn.ReadMsgUDPAddrPort(request, info)
			if err != nil {
				return
			}
			_, _, _ = conn.WriteMsgUDPAddrPort(n.reply(string(request[:size])), info[:infoSize], from) // a shut gate refuses it
		}
	}()
	return errors.Join(failed, err)
}

// closeAtEnd closes c once the observer has given its verdict, unless cancel is called first.
func (g *Group) closeAtEnd(c io.Closer) (cancel func() bool) {
	return context.AfterFunc(g.alive, func() { _ = c.Close() })
}
