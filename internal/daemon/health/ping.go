package health

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

const (
	pingPatience = time.Second
	// pingRepeat is the pause before another request, so that one lost packet fails no check.
	pingRepeat = 250 * time.Millisecond
)

// icmpFamily is what differs between IPv4 and IPv6.
type icmpFamily struct {
	datagram, raw, anywhere string
	request, reply          icmp.Type
}

var (
	icmp4 = icmpFamily{"udp4", "ip4:1", "0.0.0.0", ipv4.ICMPTypeEcho, ipv4.ICMPTypeEchoReply}
	icmp6 = icmpFamily{"udp6", "ip6:58", "::", ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply}
)

// Ping passes when the address answers an ICMP echo request.
func Ping(target netip.Addr) Probe {
	family := icmp6
	if target.Is4() {
		family = icmp4
	}
	return func(ctx context.Context) Outcome {
		ctx, cancel := impatient(ctx, pingPatience)
		defer cancel()
		conn, to, err := family.open(target)
		if errors.Is(err, os.ErrPermission) {
			err = fmt.Errorf("%w; give baton CAP_NET_RAW, or put its group in net.ipv4.ping_group_range", err)
		}
		if err != nil {
			return Outcome{Fail, fmt.Sprintf("ping %s: %v", target, err)}
		}
		defer conn.Close()
		defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
		switch err := family.echo(conn, to); {
		case err == nil:
			return passed
		case ctx.Err() != nil:
			return Outcome{NoAnswer, fmt.Sprintf("ping %s: no reply", target)}
		default:
			return Outcome{NoAnswer, fmt.Sprintf("ping %s: %v", target, err)}
		}
	}
}

// open prefers the socket that needs no privilege, and gets only its own replies.
func (f icmpFamily) open(target netip.Addr) (*icmp.PacketConn, net.Addr, error) {
	zone, err := linkIndex(target.Zone())
	if err != nil {
		return nil, nil, err
	}
	if conn, err := icmp.ListenPacket(f.datagram, f.anywhere); err == nil {
		return conn, &net.UDPAddr{IP: target.AsSlice(), Zone: zone}, nil
	}
	conn, err := icmp.ListenPacket(f.raw, f.anywhere)
	return conn, &net.IPAddr{IP: target.AsSlice(), Zone: zone}, err
}

// linkIndex turns an interface's name into its number. Package net would take an unknown
// name for no zone, so that any link could answer, and remembers a number that has changed.
func linkIndex(zone string) (string, error) {
	if _, err := strconv.ParseUint(zone, 10, 31); zone == "" || err == nil {
		return zone, nil
	}
	link, err := net.InterfaceByName(zone)
	if err != nil {
		return "", fmt.Errorf("this host has no interface %s", zone)
	}
	return strconv.Itoa(link.Index), nil
}

// echo asks until it has a reply, or conn is closed. A raw socket gets everyone's replies; ours has the token.
func (f icmpFamily) echo(conn *icmp.PacketConn, to net.Addr) error {
	token := []byte(rand.Text())
	for seq := 1; ; seq++ {
		request, err := (&icmp.Message{Type: f.request, Body: &icmp.Echo{ID: os.Getpid() & 0xffff, Seq: seq, Data: token}}).Marshal(nil)
		if err != nil {
			return err
		}
		if _, err := conn.WriteTo(request, to); err != nil {
			if withAddresses, ok := errors.AsType[*net.OpError](err); ok {
				return withAddresses.Err
			}
			return err
		}
		_ = conn.SetReadDeadline(time.Now().Add(pingRepeat)) // it fails only if closed, and then so does the read
		if err := f.awaitReply(conn, token); !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}
}

func (f icmpFamily) awaitReply(conn *icmp.PacketConn, token []byte) error {
	packet := make([]byte, 256)
	for {
		n, _, err := conn.ReadFrom(packet)
		if err != nil {
			return err
		}
		message, err := icmp.ParseMessage(f.reply.Protocol(), packet[:n])
		if err != nil || message.Type != f.reply {
			continue
		}
		if echo, ok := message.Body.(*icmp.Echo); ok && bytes.Equal(echo.Data, token) {
			return nil
		}
	}
}
