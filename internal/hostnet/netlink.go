// Package hostnet reads and changes the host's links, addresses and routes through netlink, and works out
// on which link a floating address belongs. It keeps no state and no deadline: package vip does.
// It also has the checks that baton makes of a host before it holds an address.
package hostnet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// BufferSize is the most that the kernel puts in one datagram of a dump.
const BufferSize = 32 << 10

var errDumpInterrupted = errors.New("the list kept changing while it was read")

// Conn is a route netlink socket. The netlink library encodes the messages but does not carry
// them: it cannot set an address's metric, and allocates 64 KB for every reply, which with a
// refresh each second would make most of an idle node's garbage.
type Conn struct {
	mu  sync.Mutex
	fd  int
	seq uint32
	buf []byte
}

func netlinkSocket(protocol int, groups uint32) (int, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return -1, fmt.Errorf("open a netlink socket (under systemd, RestrictAddressFamilies must allow AF_NETLINK): %w", err)
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		_ = unix.Close(fd)
		return -1, fmt.Errorf("bind a netlink socket: %w", err)
	}
	return fd, nil
}

// Subscribe opens a socket on which the kernel tells of changes to links, addresses and IPv4 routes.
func Subscribe() (fd int, err error) {
	return netlinkSocket(unix.NETLINK_ROUTE, unix.RTMGRP_LINK|unix.RTMGRP_IPV4_IFADDR|unix.RTMGRP_IPV6_IFADDR|unix.RTMGRP_IPV4_ROUTE)
}

// DialSockets opens a Conn that serves only for ResetConnections.
func DialSockets() (*Conn, error) { return dial(unix.NETLINK_SOCK_DIAG) }

// Dial opens a Conn for links, addresses and routes. Reading them needs no privileges.
func Dial() (*Conn, error) { return dial(unix.NETLINK_ROUTE) }

func dial(protocol int) (*Conn, error) {
	fd, err := netlinkSocket(protocol, 0)
	if err != nil {
		return nil, err
	}
	return &Conn{fd: fd, buf: make([]byte, BufferSize)}, nil
}

// rawMessage is the body of a request that the netlink library has no type for.
type rawMessage []byte

func (r rawMessage) Len() int          { return len(r) }
func (r rawMessage) Serialize() []byte { return r }

// Close waits for a request that is under way. Later ones fail.
func (c *Conn) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	_ = unix.Close(c.fd)
	c.fd = -1
}

// request sends one message and passes each reply to visit, which must not keep it. The kernel
// answers within the system call, so this never waits on the socket.
func (c *Conn) request(kind, flags uint16, visit func(syscall.NetlinkMessage), parts ...nl.NetlinkRequestData) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.seq++
	req := nl.NetlinkRequest{
		NlMsghdr: unix.NlMsghdr{Type: kind, Flags: flags | unix.NLM_F_REQUEST | unix.NLM_F_ACK, Seq: c.seq},
		Data:     parts,
	}
	if _, err := unix.Write(c.fd, req.Serialize()); err != nil {
		return err
	}
	var outcome error
	for {
		n, err := unix.Read(c.fd, c.buf)
		if err != nil {
			return err
		}
		replies, err := syscall.ParseNetlinkMessage(c.buf[:n])
		if err != nil {
			return err
		}
		for _, reply := range replies {
			if reply.Header.Seq != c.seq {
				continue
			}
			if reply.Header.Flags&unix.NLM_F_DUMP_INTR != 0 {
				outcome = errDumpInterrupted
			}
			if reply.Header.Type == unix.NLMSG_DONE || reply.Header.Type == unix.NLMSG_ERROR {
				if code := -number(reply.Data); code != 0 {
					return unix.Errno(code)
				}
				return outcome
			}
			if visit != nil {
				visit(reply)
			}
		}
	}
}

// dump lists a table, and starts again when a concurrent change may have hidden an entry.
// With an error it still returns what it read.
func dump[T Link | KernelAddr | Route](c *Conn, kind uint16, header nl.NetlinkRequestData, parse func([]byte) (T, bool)) ([]T, error) {
	const attempts = 10
	var entries []T
	err := errDumpInterrupted
	for try := 0; try < attempts && errors.Is(err, errDumpInterrupted); try++ {
		entries = entries[:0]
		err = c.request(kind, unix.NLM_F_DUMP, func(m syscall.NetlinkMessage) {
			if entry, ok := parse(m.Data); ok {
				entries = append(entries, entry)
			}
		}, header)
	}
	return entries, err
}

// attribute returns the value at a path of nested attributes, or nil.
func attribute(data []byte, path ...uint16) []byte {
	if len(path) == 0 {
		return data
	}
	for len(data) >= unix.SizeofRtAttr {
		size := int(binary.NativeEndian.Uint16(data))
		if size < unix.SizeofRtAttr || size > len(data) {
			break
		}
		if binary.NativeEndian.Uint16(data[2:])&nl.NLA_TYPE_MASK == path[0] {
			return attribute(data[unix.SizeofRtAttr:size], path[1:]...)
		}
		data = data[min(len(data), (size+unix.RTA_ALIGNTO-1)&^(unix.RTA_ALIGNTO-1)):]
	}
	return nil
}

// number reads a 32-bit value; an absent one is 0.
func number(data []byte) uint32 {
	if len(data) < 4 {
		return 0
	}
	return binary.NativeEndian.Uint32(data)
}
