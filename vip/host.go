package vip

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/hostnet"
	"baton/internal/sys/clock"
	"baton/vip/internal/wire"
)

// pollInterval is how often everything is compared with the kernel, in case an event was missed.
const pollInterval = 10 * time.Second

// Host holds what the Managers of a process share: a fixed number of sockets and goroutines, however many
// services and interfaces there are. It stays in the network namespace in which it was made.
type Host struct {
	conn   *hostnet.Conn
	wire   *wire.Sockets
	events *os.File
	ctx    context.Context // ends at Close
	stop   context.CancelFunc
	done   chan struct{}
	once   sync.Once

	// tables lists the routes. A router has a million, and no change of an address may wait for that.
	tables *hostnet.Conn

	// sockets lists and resets connections. It is nil if the kernel refuses that, with socketsErr.
	sockets      *hostnet.Conn
	socketsErr   error
	resetWarning sync.Once

	mu       sync.Mutex // never held while a Manager is called
	managers map[*Manager][]Address
	byIP     map[netip.Addr][]*Manager
	// indexes has the interfaces in use by name, with their index when last seen.
	indexes map[string]int
}

// NewHost opens the sockets and starts to follow the kernel's links and addresses. It changes nothing.
func NewHost() (*Host, error) {
	conn, err := hostnet.Dial()
	if err != nil {
		return nil, err
	}
	fd, err := hostnet.Subscribe()
	if err != nil {
		conn.Close()
		return nil, err
	}
	h := &Host{
		conn:     conn,
		events:   os.NewFile(uintptr(fd), "netlink events"),
		done:     make(chan struct{}),
		managers: map[*Manager][]Address{},
		byIP:     map[netip.Addr][]*Manager{},
		indexes:  map[string]int{},
	}
	if h.wire, err = wire.Open(); err != nil {
		h.conn.Close()
		_ = h.events.Close()
		return nil, fmt.Errorf("open a packet socket, which needs CAP_NET_RAW: %w", err)
	}
	if h.tables, err = hostnet.Dial(); err != nil {
		h.conn.Close()
		_ = h.events.Close()
		h.wire.Close()
		return nil, err
	}
	h.sockets, h.socketsErr = hostnet.DialSockets()
	h.ctx, h.stop = context.WithCancel(context.Background())
	go h.watch()
	return h, nil
}

// Close closes the Host and its Managers, and leaves the addresses as they are. The kernel takes
// tens of milliseconds to close packet sockets, so keep this off the path of a handover.
func (h *Host) Close() {
	h.once.Do(func() {
		h.stop()
		_ = h.events.Close()
		<-h.done
		for m := range h.all() {
			m.Close()
		}
		h.conn.Close()
		h.tables.Close()
		if h.sockets != nil {
			h.sockets.Close()
		}
		h.wire.Close()
	})
}

func (h *Host) all() map[*Manager][]Address {
	h.mu.Lock()
	defer h.mu.Unlock()
	return maps.Clone(h.managers)
}

// register has m told of what concerns addrs, in place of its earlier ones. With none, it is forgotten.
func (h *Host) register(m *Manager, addrs []Address) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, ip := range hostnet.IPs(h.managers[m]) {
		h.byIP[ip] = slices.DeleteFunc(h.byIP[ip], func(other *Manager) bool { return other == m })
		if len(h.byIP[ip]) == 0 {
			delete(h.byIP, ip)
		}
	}
	delete(h.managers, m)
	for _, a := range addrs {
		h.managers[m] = addrs
		h.byIP[a.Prefix.Addr()] = append(h.byIP[a.Prefix.Addr()], m)
		if _, known := h.indexes[a.Interface]; !known && a.Interface != "" {
			h.indexes[a.Interface] = 0
		}
	}
}

func (h *Host) hasAddressIn(subnet netip.Prefix) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for ip := range h.byIP {
		if subnet.Contains(ip) {
			return true
		}
	}
	return false
}

// look reads the kernel's state and notes which interface indexes are of interest.
func (h *Host) look(addrs []Address) (hostnet.View, error) {
	v, err := h.conn.Look(hostnet.Convert[hostnet.Address](addrs))
	h.mu.Lock()
	defer h.mu.Unlock()
	for name, l := range v.ByName {
		h.indexes[name] = l.Index
	}
	return v, err
}

func (h *Host) usesLink(name string, index int) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for usedName, usedIndex := range h.indexes {
		if usedName == name || usedIndex == index {
			return true
		}
	}
	return false
}

// watch treats events as hints only: whatever is done about one rests on a fresh look at the kernel.
func (h *Host) watch() {
	defer close(h.done)
	buf := make([]byte, hostnet.BufferSize)
	_ = h.events.SetReadDeadline(time.Now().Add(pollInterval))
	for {
		n, err := h.events.Read(buf)
		switch {
		case err == nil:
			if !h.dispatch(buf[:n]) {
				continue
			}
		case errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, unix.ENOBUFS):
			// After an overflow the subscription carries on, and the poll makes up for what was lost.
		case !clock.Sleep(h.ctx, retryInterval):
			return
		}
		h.poll()
		_ = h.events.SetReadDeadline(time.Now().Add(pollInterval))
	}
}

// dispatch hands address events to their Managers, and says whether all of them need a check.
// The commonest event, the echo of a refresh, costs one map lookup.
func (h *Host) dispatch(datagram []byte) (checkAll bool) {
	events, err := syscall.ParseNetlinkMessage(datagram)
	if err != nil {
		return true
	}
	for _, event := range events {
		switch event.Header.Type {
		case unix.RTM_NEWLINK, unix.RTM_DELLINK:
			l, ok := hostnet.ParseLink(event.Data)
			checkAll = checkAll || ok && h.usesLink(l.Name, l.Index)
		case unix.RTM_NEWADDR, unix.RTM_DELADDR:
			k, ok := hostnet.ParseAddress(event.Data)
			if !ok {
				continue
			}
			h.mu.Lock()
			owners := slices.Clone(h.byIP[k.Prefix.Addr()])
			h.mu.Unlock()
			for _, m := range owners {
				m.observe(k, event.Header.Type == unix.RTM_DELADDR)
			}
			checkAll = checkAll || !k.Marked && (h.usesLink("", k.Index) || h.hasAddressIn(k.Prefix))
		case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
			if r, ok := hostnet.ParseRoute(event.Data); ok && r.ByHand {
				for m, addrs := range h.all() {
					if slices.ContainsFunc(addrs, func(a Address) bool { return r.Uses(a.Prefix) }) {
						m.observeRoute(r, event.Data, event.Header.Type == unix.RTM_DELROUTE)
					}
				}
			}
		}
	}
	return checkAll
}

// poll checks every Manager against one shared view.
func (h *Host) poll() {
	managers := h.all()
	addrs := slices.Concat(slices.Collect(maps.Values(managers))...)
	if len(addrs) == 0 {
		return
	}
	v, err := h.look(addrs)
	routes := sync.OnceValues(h.tables.Routes)
	for m := range managers {
		m.check(v, err == nil)
		m.checkRoutesBack(routes)
	}
}
