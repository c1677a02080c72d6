package heartbeat

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Packets go through raw system calls, which is right for calls that never block.
// An ordinary one wakes the runtime's monitor thread, and that costs an idle node more than the packet does.

// sendPacket sends p if there is room. It relies on Linux taking an IPv4 address on a dual-stack socket.
func sendPacket(fd uintptr, p []byte, to netip.AddrPort) {
	var name unsafe.Pointer
	var size uintptr
	if addr := to.Addr().Unmap(); addr.Is4() {
		name, size = unsafe.Pointer(&unix.RawSockaddrInet4{Family: unix.AF_INET, Port: swapped(to.Port()), Addr: addr.As4()}), unix.SizeofSockaddrInet4
	} else {
		name, size = unsafe.Pointer(&unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: swapped(to.Port()), Addr: addr.As16(), Scope_id: zoneIndex(addr.Zone())}), unix.SizeofSockaddrInet6
	}
	_, _, _ = unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), unix.MSG_DONTWAIT, uintptr(name), size)
}

// rawBurst is how many packets in a row are read raw. After that the monitor
// thread is wanted: it makes a flooded reader share the processor.
const rawBurst = 16

// receiveAll hands each packet to handle, which must not keep it, until the socket is closed.
func receiveAll(conn syscall.RawConn, handle func(p []byte, from netip.AddrPort)) {
	var (
		buffer [packetSize + 1]byte // one more, to see a packet that is too long
		name   unix.RawSockaddrAny
		n      uintptr
		errno  unix.Errno
		burst  int
	)
	receive := func(fd uintptr) (done bool) {
		size := uint32(unix.SizeofSockaddrAny)
		if burst++; burst <= rawBurst {
			n, _, errno = unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&buffer)), uintptr(len(buffer)), 0, uintptr(unsafe.Pointer(&name)), uintptr(unsafe.Pointer(&size)))
		} else {
			n, _, errno = unix.Syscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&buffer)), uintptr(len(buffer)), 0, uintptr(unsafe.Pointer(&name)), uintptr(unsafe.Pointer(&size)))
		}
		if errno == unix.EAGAIN {
			burst = 0
		}
		return errno != unix.EAGAIN
	}
	for conn.Read(receive) == nil {
		if errno == 0 {
			handle(buffer[:n], sender(&name))
		}
	}
}

func sender(name *unix.RawSockaddrAny) netip.AddrPort {
	if name.Addr.Family == unix.AF_INET {
		from := (*unix.RawSockaddrInet4)(unsafe.Pointer(name))
		return netip.AddrPortFrom(netip.AddrFrom4(from.Addr), swapped(from.Port))
	}
	from := (*unix.RawSockaddrInet6)(unsafe.Pointer(name))
	addr := netip.AddrFrom16(from.Addr)
	if from.Scope_id != 0 {
		addr = addr.WithZone(strconv.FormatUint(uint64(from.Scope_id), 10))
	}
	return netip.AddrPortFrom(addr, swapped(from.Port))
}

// swapped turns a port from host to network byte order, or back.
func swapped(port uint16) uint16 {
	var bytes [2]byte
	binary.BigEndian.PutUint16(bytes[:], port)
	return binary.NativeEndian.Uint16(bytes[:])
}

func zoneIndex(zone string) uint32 {
	if zone == "" {
		return 0
	}
	if index, err := strconv.ParseUint(zone, 10, 32); err == nil {
		return uint32(index)
	}
	if link, err := net.InterfaceByName(zone); err == nil {
		return uint32(link.Index)
	}
	return 0 // the send fails
}
