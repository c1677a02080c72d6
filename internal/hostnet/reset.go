package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"baton/internal/sys/clock"
)

// connected has a bit for each TCP state in which a peer may be waiting. Listeners are left alone.
const connected = 1<<unix.BPF_TCP_ESTABLISHED | 1<<unix.BPF_TCP_SYN_RECV | 1<<unix.BPF_TCP_FIN_WAIT1 | 1<<unix.BPF_TCP_CLOSE_WAIT

// socketID is the kernel's inet_diag_sockid: two ports, the local address, and more.
type socketID [48]byte

func (id socketID) local(family uint8) netip.Addr {
	if family == unix.AF_INET {
		return netip.AddrFrom4([4]byte(id[4:]))
	}
	return netip.AddrFrom16([16]byte(id[4:])).Unmap()
}

// isAt says whether the socket has the site's address. Another service may have the same link-local one on another link.
func (id socketID) isAt(s Site, family uint8) bool {
	const interfaceAt = 36
	index := int(number(id[interfaceAt:]))
	return id.local(family) == s.IP() && (!s.IP().IsLinkLocalUnicast() || index == 0 || index == s.Link.Index)
}

// socketRequest is the kernel's inet_diag_req_v2.
func socketRequest(family uint8, id socketID) rawMessage {
	return slices.Concat([]byte{family, unix.IPPROTO_TCP, 0, 0}, nl.Uint32Attr(connected), id[:])
}

// ResetConnections resets the TCP connections at the sites' addresses, and stops early at until.
func (c *Conn) ResetConnections(sites []Site, until time.Duration) error {
	// A dual-stack listener's IPv4 connections are IPv6 sockets.
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		if clock.Now() >= until {
			return nil
		}
		var found []socketID
		err := c.request(unix.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP, func(m syscall.NetlinkMessage) {
			const idAt = 4
			if len(m.Data) < idAt+len(socketID{}) {
				return
			}
			id := socketID(m.Data[idAt:])
			if slices.ContainsFunc(sites, func(s Site) bool { return id.isAt(s, family) }) {
				found = append(found, id)
			}
		}, socketRequest(family, socketID{}))
		if err != nil {
			return fmt.Errorf("list the connections: %w", err)
		}
		for _, id := range found {
			if clock.Now() >= until {
				return nil
			}
			err := c.request(unix.SOCK_DESTROY, 0, nil, socketRequest(family, id))
			if gone := errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESTALE); err != nil && !gone {
				return err
			}
		}
	}
	return nil
}
