package gate

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// answerLimit bounds the wait for answers. The kernel gives them within the call that sends
// the request, but after some errors it gives fewer than the library waits for.
const answerLimit = 2 * time.Second

var (
	errNoNftables = errors.New("this kernel has no nftables, or cannot load it; run `modprobe nf_tables` on the host")
	errNoRights   = errors.New("the gate needs CAP_NET_ADMIN; run baton as root, or grant that with AmbientCapabilities= in the systemd unit, or with --cap-add in Docker")
	errNoNetlink  = errors.New("the gate needs netlink sockets, which are not allowed; under systemd, add AF_NETLINK to RestrictAddressFamilies")
)

// conn is one netlink socket. It outlives errors, since owner tables end with it.
type conn struct {
	nft    *nftables.Conn // gathers a batch until commit
	socket *netlink.Conn  // the same socket, for what the library cannot say
	portID uint32
	unsent error            // why the batch so far is incomplete
	bars   map[Name][]table // the owner tables, by the gate that they keep shut
}

// dial avoids the port id that is the process's own, which the kernel hands out again as soon as a socket closes.
// It removes that id's owner tables only afterwards, and would take the new socket's with them. Other ids are random.
func dial() (*conn, error) {
	c, err := dialAnyID()
	if err != nil || c.portID != uint32(os.Getpid()) {
		return c, err
	}
	defer c.close()
	return dialAnyID()
}

func dialAnyID() (*conn, error) {
	c := &conn{bars: map[Name][]table{}}
	var err error
	c.nft, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(socket *netlink.Conn) error {
		c.socket = socket
		return nil
	}))
	switch {
	case errors.Is(err, unix.EPROTONOSUPPORT):
		return nil, errNoNftables
	case errors.Is(err, unix.EAFNOSUPPORT), errors.Is(err, unix.EPERM), errors.Is(err, unix.EACCES):
		return nil, errNoNetlink
	case err != nil:
		return nil, fmt.Errorf("connect to nftables: %w", err)
	}
	if err := c.greet(); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

// greet learns the socket's id, and whether nftables is there and will listen.
func (c *conn) greet() error {
	_ = c.socket.SetOption(netlink.CapAcknowledge, true) // saves room: errors need not quote the request
	err := control(c.socket, func(fd int) error {
		address, err := unix.Getsockname(fd)
		if own, ok := address.(*unix.SockaddrNetlink); ok {
			c.portID = own.Pid
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("connect to nftables: %w", err)
	}
	_, err = c.inet("baton").exists()
	switch {
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EACCES):
		return errNoRights
	case errors.Is(err, unix.EINVAL), errors.Is(err, unix.EOPNOTSUPP):
		return errNoNftables
	}
	return err
}

func (c *conn) close() { _ = c.nft.CloseLasting() }

func control(socket *netlink.Conn, use func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var used error
	err = raw.Control(func(fd uintptr) { used = use(int(fd)) })
	return errors.Join(err, used)
}

func discardQueued(socket *netlink.Conn) {
	_ = control(socket, func(fd int) error {
		var start [unix.NLMSG_HDRLEN]byte
		for {
			if _, _, err := unix.Recvfrom(fd, start[:], unix.MSG_DONTWAIT); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return nil
			}
		}
	})
}

// exchange runs one request. It leaves no answer behind that the next could take for its own.
func (c *conn) exchange(request func() error) error {
	defer discardQueued(c.socket)
	_ = c.socket.SetReadDeadline(time.Now().Add(answerLimit))
	return request()
}

// note remembers that a part of the batch could not be encoded.
func (c *conn) note(err error) { c.unsent = errors.Join(c.unsent, err) }

// commit sends the batch, which the kernel applies whole or not at all.
func (c *conn) commit() error {
	unsent := c.unsent
	c.unsent = nil
	if unsent != nil {
		// The library cannot drop a batch, so spoil it: no table has an empty name.
		c.nft.FlushTable(&nftables.Table{Family: nftables.TableFamilyINet})
	}
	err := c.exchange(c.nft.Flush)
	if unsent != nil {
		return unsent
	}
	if errno, ok := errors.AsType[unix.Errno](err); ok { // the first: the rest follow from it
		return fmt.Errorf("nftables: %w", errno)
	}
	return err
}
