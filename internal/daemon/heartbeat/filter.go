package heartbeat

import (
	"iter"
	"math"

	"golang.org/x/sys/unix"
)

const (
	udpHeader = 8 // a UDP socket's filter sees it before the payload
	// maxFilterTags keeps the program short, since every packet runs through it,
	// and within the kernel's allowance for a socket (net.core.optmem_max).
	maxFilterTags = 128

	// Buffers are limits, and cost nothing while they are empty. The receive buffer
	// must take every group's packets at once. The send buffer is also charged for
	// packets that wait for a dead neighbour's ARP reply, about 200 kB for each,
	// and those must not crowd out the packets for the living.
	minBuffer      = 1 << 20
	bufferPerGroup = 4 << 10 // the kernel doubles it: eight packets, with their overhead
)

func load(offset uint32) unix.SockFilter {
	return unix.SockFilter{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: udpHeader + offset}
}

func ifEqual(value uint32, thenSkip, elseSkip uint8) unix.SockFilter {
	return unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: value, Jt: thenSkip, Jf: elseSkip}
}

var (
	accept = unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: math.MaxUint32}
	reject = unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}
)

// shapeCheck rejects a wrong size, magic, version or kind, and else falls through.
func shapeCheck() []unix.SockFilter {
	const head = 'b'<<24 | 't'<<16 | version<<8
	return []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_LEN},
		ifEqual(udpHeader+packetSize, 0, 3),
		load(0),
		ifEqual(head|uint32(Heartbeat), 2, 0),
		ifEqual(head|uint32(Ack), 1, 0),
		reject,
	}
}

func tagFilter(tags iter.Seq[tag]) []unix.SockFilter {
	program := shapeCheck()
	for t := range tags {
		program = append(program, load(tagAt), ifEqual(uint32(t>>32), 0, 3), load(tagAt+4), ifEqual(uint32(t), 0, 1), accept)
	}
	return append(program, reject)
}

// tune fits the socket to its groups. The filter only saves work, since every
// packet is checked again; so where the kernel refuses one, a looser one will do.
// What must never stay is an old filter, which would keep a new group's packets out.
func tune(fd int, tags iter.Seq[tag], count int) {
	attach := func(program []unix.SockFilter) bool {
		return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}) == nil
	}
	if exact := count <= maxFilterTags && attach(tagFilter(tags)); !exact && !attach(append(shapeCheck(), accept)) {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DETACH_FILTER, 0) // there may be none
	}
	size := max(minBuffer, count*bufferPerGroup)
	for _, option := range [][2]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF}} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[0], size) != nil { // it needs CAP_NET_ADMIN
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[1], size) // capped by net.core.rmem_max and wmem_max
		}
	}
}
