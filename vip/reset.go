package vip

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"baton/internal/sys/clock"
)

const (
	// resetLimit is the most that resetting connections may add to a planned move.
	resetLimit = 200 * time.Millisecond

	// connected has a bit for each TCP state in which a peer may be waiting. Listeners are left alone.
	connected = 1<<unix.BPF_TCP_ESTABLISHED | 1<<unix.BPF_TCP_SYN_RECV | 1<<unix.BPF_TCP_FIN_WAIT1 | 1<<unix.BPF_TCP_CLOSE_WAIT
)

// socketID is the kernel's inet_diag_sockid: two ports, the local address, and more.
type socketID [48]byte

func (id socketID) local(family uint8) netip.Addr {
	if family == unix.AF_INET {
		return netip.AddrFrom4([4]byte(id[4:]))
	}
	return netip.AddrFrom16([16]byte(id[4:])).Unmap()
}

// isAt says whether the socket has the site's address. Another service may have the same link-local one on another link.
func (id socketID) isAt(s site, family uint8) bool {
	const interfaceAt = 36
	index := int(number(id[interfaceAt:]))
	return id.local(family) == s.ip() && (!s.ip().IsLinkLocalUnicast() || index == 0 || index == s.link.index)
}

// socketRequest is the kernel's inet_diag_req_v2.
func socketRequest(family uint8, id socketID) rawMessage {
	return slices.Concat([]byte{family, unix.IPPROTO_TCP, 0, 0}, nl.Uint32Attr(connected), id[:])
}

// ResetConnections resets the TCP connections of the held addresses, so that their clients connect again at once.
// Call it just before Drop: once an address is off, nothing can be sent from it. It holds no lock
// while it works, and takes at most half of the time that is left until the deadline.
func (m *Manager) ResetConnections(deadline time.Duration) {
	now := clock.Now()
	limit := min(resetLimit, (deadline-now)/2)
	if limit <= 0 {
		return
	}
	_ = begin(func() error {
		var sites []site
		m.mu.Lock()
		if m.mayServe() {
			sites = m.sites
		}
		m.mu.Unlock()
		if err := m.host.resetConnections(sites, now+limit); err != nil {
			m.host.resetWarning.Do(func() {
				m.log(slog.LevelWarn, "cannot reset the clients' connections, so they must time out; that needs a kernel with CONFIG_INET_DIAG_DESTROY",
					slog.String("error", err.Error()))
			})
		}
		return nil
	}).wait(limit) // the clients that were not reached time out, as after a crash
}

func (h *Host) resetConnections(sites []site, until time.Duration) error {
	if len(sites) == 0 || h.sockets == nil {
		return h.socketsErr
	}
	// A dual-stack listener's IPv4 connections are IPv6 sockets.
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		if clock.Now() >= until {
			return nil
		}
		var found []socketID
		err := h.sockets.request(unix.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP, func(m syscall.NetlinkMessage) {
			const idAt = 4
			if len(m.Data) < idAt+len(socketID{}) {
				return
			}
			id := socketID(m.Data[idAt:])
			if slices.ContainsFunc(sites, func(s site) bool { return id.isAt(s, family) }) {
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
			err := h.sockets.request(unix.SOCK_DESTROY, 0, nil, socketRequest(family, id))
			if gone := errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESTALE); err != nil && !gone {
				return err
			}
		}
	}
	return nil
}
