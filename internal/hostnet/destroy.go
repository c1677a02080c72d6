package hostnet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// maySend has a bit for each TCP state in which a socket can have data left to send.
const maySend = connected | 1<<unix.BPF_TCP_CLOSING | 1<<unix.BPF_TCP_LAST_ACK

func (id socketID) ends(family uint8) (local netip.AddrPort, remote netip.Addr) {
	const remoteAt = 20
	remote = netip.AddrFrom16([16]byte(id[remoteAt:])).Unmap()
	if family == unix.AF_INET {
		remote = netip.AddrFrom4([4]byte(id[remoteAt:]))
	}
	return netip.AddrPortFrom(id.local(family), binary.BigEndian.Uint16(id[:])), remote
}

// DestroyConnections resets the chosen TCP connections, also those that their process has closed, and
// discards what they have yet to send. On a kernel that cannot, the error is errors.ErrUnsupported.
func DestroyConnections(chosen func(local netip.AddrPort, remote netip.Addr) bool) error {
	c, err := DialSockets()
	if errors.Is(err, unix.EPROTONOSUPPORT) {
		return errors.ErrUnsupported
	}
	if err != nil {
		return err
	}
	defer c.Close()
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		var found []socketID
		all := rawMessage(slices.Concat([]byte{family, unix.IPPROTO_TCP, 0, 0}, nl.Uint32Attr(maySend), make([]byte, len(socketID{}))))
		err := c.request(unix.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP, func(m syscall.NetlinkMessage) {
			const idAt = 4
			if len(m.Data) >= idAt+len(socketID{}) && chosen(socketID(m.Data[idAt:]).ends(family)) {
				found = append(found, socketID(m.Data[idAt:]))
			}
		}, all)
		if errors.Is(err, unix.ENOENT) { // the module tcp_diag is missing
			return errors.ErrUnsupported
		}
		if err != nil {
			return fmt.Errorf("list the connections: %w", err)
		}
		for _, id := range found {
			err := c.request(unix.SOCK_DESTROY, 0, nil, socketRequest(family, id))
			if gone := errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESTALE); err != nil && !gone {
				return fmt.Errorf("reset a connection: %w", err) // EOPNOTSUPP is an errors.ErrUnsupported
			}
		}
	}
	return nil
}
