// Package listen opens ports on a host whose network may not be up yet.
package listen

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// Early binds to an address even if the host does not have it so far. The port works from when it does.
func Early() *net.ListenConfig {
	return &net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) error {
		// The option serves IPv6 sockets too. Without it, only a missing address fails, and says so.
		return conn.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1) })
	}}
}
