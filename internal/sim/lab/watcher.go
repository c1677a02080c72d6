package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sim/lab/netns"
)

// Watcher records the kernel's address events of all hosts. They arrive on one
// socket, so their order is the order in which they happened.
type Watcher struct {
	sw     *netns.NS
	socket *os.File
	acks   chan struct{}
	done   chan struct{}
	syncMu sync.Mutex

	mu     sync.Mutex
	hosts  map[int]string // by namespace id
	held   map[assignment]bool
	events []AddressEvent
	err    error
}

// assignment is an address as the kernel sees it: a host can have the same one
// on several links, or with several prefix lengths.
type assignment struct {
	host   string
	link   uint32
	prefix netip.Prefix
}

func newWatcher(sw *netns.NS) (*Watcher, error) {
	w := &Watcher{
		sw: sw, acks: make(chan struct{}, 1), done: make(chan struct{}),
		hosts: map[int]string{}, held: map[assignment]bool{},
	}
	err := sw.Do(func() error {
		fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		w.socket = os.NewFile(uintptr(fd), "address events")
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, socketBuffer),
			unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_LISTEN_ALL_NSID, 1),
			unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR}))
	})
	if err != nil {
		w.socket.Close()
		return nil, fmt.Errorf("watch addresses: %w", err)
	}
	go w.run()
	return w, nil
}

// add gives the host's namespace an id: the socket hears only those that have one.
func (w *Watcher) add(h *Host, id int) error {
	w.mu.Lock()
	w.hosts[id] = h.Name
	w.mu.Unlock()
	return w.sw.Netlink().SetNetNsIdByFd(h.NS.Fd(), id)
}

func (w *Watcher) close() {
	w.socket.Close()
	<-w.done
}

// History returns every event that happened before the call, but for those of
// link-local and loopback addresses. An error means that events were lost.
func (w *Watcher) History() (History, error) {
	// The kernel queues its answer to an empty request behind all earlier events.
	w.syncMu.Lock()
	defer w.syncMu.Unlock()
	request, err := binary.Append(nil, binary.NativeEndian,
		unix.NlMsghdr{Len: unix.SizeofNlMsghdr, Type: unix.NLMSG_NOOP, Flags: unix.NLM_F_REQUEST | unix.NLM_F_ACK})
	if err == nil {
		_, err = w.socket.Write(request)
	}
	if err == nil {
		select {
		case <-w.acks:
		case <-w.done:
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.events), errors.Join(err, w.err)
}

func (w *Watcher) run() {
	defer close(w.done)
	raw, err := w.socket.SyscallConn()
	data, control := make([]byte, 8192), make([]byte, 64)
	for err == nil {
		var n, controlLen int
		var recvErr error
		err = raw.Read(func(fd uintptr) bool {
			n, controlLen, _, _, recvErr = unix.Recvmsg(int(fd), data, control, 0)
			return !errors.Is(recvErr, unix.EAGAIN)
		})
		if err = errors.Join(err, recvErr); err == nil {
			err = w.receive(data[:n], control[:controlLen])
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.err = fmt.Errorf("the address watcher stopped: %w", err)
}

func (w *Watcher) receive(data, control []byte) error {
	messages, err := syscall.ParseNetlinkMessage(data)
	if err != nil {
		return err
	}
	for _, m := range messages {
		switch m.Header.Type {
		case unix.NLMSG_ERROR:
			w.acks <- struct{}{}
		case unix.RTM_NEWADDR, unix.RTM_DELADDR:
			attrs, err := syscall.ParseNetlinkRouteAttr(&m)
			if err != nil {
				return err
			}
			w.record(namespaceID(control), m, localAddress(attrs))
		}
	}
	return nil
}

func (w *Watcher) record(id int, m syscall.NetlinkMessage, addr netip.Addr) {
	w.mu.Lock()
	defer w.mu.Unlock()
	host, known := w.hosts[id]
	if !known || !addr.IsGlobalUnicast() {
		return
	}
	before := w.holds(host, addr)
	// m.Data starts with an ifaddrmsg: family, prefix length, flags, scope, link index.
	key := assignment{host, binary.NativeEndian.Uint32(m.Data[4:]), netip.PrefixFrom(addr, int(m.Data[1]))}
	w.held[key] = m.Header.Type == unix.RTM_NEWADDR
	if now := w.holds(host, addr); now != before { // a refreshed lifetime is no event
		w.events = append(w.events, AddressEvent{Time: time.Now(), Host: host, Addr: addr, Added: now})
	}
}

func (w *Watcher) holds(host string, addr netip.Addr) bool {
	for key, held := range w.held {
		if held && key.host == host && key.prefix.Addr() == addr {
			return true
		}
	}
	return false
}

// namespaceID returns -1 for an event of the switch itself.
func namespaceID(control []byte) int {
	messages, _ := unix.ParseSocketControlMessage(control)
	for _, m := range messages {
		if m.Header.Level == unix.SOL_NETLINK && m.Header.Type == unix.NETLINK_LISTEN_ALL_NSID {
			return int(int32(binary.NativeEndian.Uint32(m.Data)))
		}
	}
	return -1
}

func localAddress(attrs []syscall.NetlinkRouteAttr) (addr netip.Addr) {
	for _, attr := range attrs {
		if attr.Attr.Type == unix.IFA_LOCAL || attr.Attr.Type == unix.IFA_ADDRESS && !addr.IsValid() {
			addr, _ = netip.AddrFromSlice(attr.Value)
		}
	}
	return addr
}
