package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"baton/internal/sim/lab/netns"
)

// Host is one machine of a lab. It answers a Client for every address that it holds.
type Host struct {
	Name         string
	IP4, IP6     netip.Addr // on ServiceLink
	ManagementIP netip.Addr // on ManagementLink; not valid without Options.Management
	NS           *netns.NS

	lab    *Lab
	inode  uint64 // of NS: how its processes are told from all others
	cables []*cable

	mu       sync.Mutex
	off, cut bool
}

// cable joins one of a host's links to a port of the switch.
type cable struct {
	link, port, bridge netlink.Link
	addresses          []netip.Prefix
	unplugged          bool
}

// AddHost creates a host that is powered on and can reach all others.
func (l *Lab) AddHost(name string) (*Host, error) {
	ns, err := netns.New()
	if err != nil {
		return nil, err
	}
	l.onClose(ns.Close)
	var stat unix.Stat_t
	if err := unix.Fstat(ns.Fd(), &stat); err != nil {
		return nil, err
	}
	h := &Host{Name: name, NS: ns, lab: l, inode: stat.Ino}
	l.mu.Lock()
	number := firstHost + len(l.hosts)
	l.hosts = append(l.hosts, h)
	l.mu.Unlock()
	if err := h.build(number); err != nil {
		return nil, fmt.Errorf("add host %s: %w", name, err)
	}
	return h, nil
}

func (h *Host) build(number int) error {
	if number >= firstFloating {
		return fmt.Errorf("a lab has room for %d hosts", firstFloating-firstHost)
	}
	if err := h.lab.Addresses.add(h, number); err != nil {
		return err
	}
	// Duplicate detection would keep link-local addresses unusable for a second
	// or two. Where /proc/sys is read-only, that delay is all that is lost.
	_ = h.NS.Do(func() error { return os.WriteFile("/proc/sys/net/ipv6/conf/default/accept_dad", []byte("0"), 0) })
	// A namespace inherits forwarding from the machine. A former holder would then
	// relay a client's packets to its successor, and hide a missing announcement.
	_ = h.NS.Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("0"), 0) })

	h.IP4, h.IP6 = service4(number), service6(number)
	addresses := []netip.Prefix{netip.PrefixFrom(h.IP4, 24)}
	if _, err := os.Stat("/proc/net/if_inet6"); err == nil {
		addresses = append(addresses, netip.PrefixFrom(h.IP6, 64))
	}
	if err := h.addCable(ServiceLink, number, addresses...); err != nil {
		return err
	}
	if h.lab.bridges[ManagementLink] != nil {
		h.ManagementIP = management4(number)
		if err := h.addCable(ManagementLink, number, netip.PrefixFrom(h.ManagementIP, 24)); err != nil {
			return err
		}
	}
	if err := h.boot(); err != nil {
		return err
	}
	return h.serveEcho()
}

func (h *Host) addCable(name string, number int, addresses ...netip.Prefix) error {
	link, port, err := netns.Veth(h.NS, name, h.lab.sw, fmt.Sprintf("h%d-%s", number, name))
	if err == nil {
		h.cables = append(h.cables, &cable{link: link, port: port, bridge: h.lab.bridges[name], addresses: addresses})
	}
	return err
}

// boot configures the links as a starting machine would.
func (h *Host) boot() error {
	for _, c := range h.cables {
		if err := h.NS.Netlink().LinkSetUp(c.link); err != nil {
			return err
		}
		for _, prefix := range c.addresses {
			if err := h.NS.Netlink().AddrReplace(c.link, netlinkAddr(prefix)); err != nil {
				return fmt.Errorf("add %s: %w", prefix, err)
			}
		}
	}
	return h.rewire()
}

// rewire makes the switch's ports agree with the host's state.
func (h *Host) rewire() error {
	sw := h.lab.sw.Netlink()
	for _, c := range h.cables {
		master, setState := c.bridge.Attrs().Index, sw.LinkSetUp
		if h.cut || h.off {
			master = 0
		}
		if c.unplugged {
			setState = sw.LinkSetDown
		}
		if err := errors.Join(sw.LinkSetMasterByIndex(c.port, master), setState(c.port)); err != nil {
			return fmt.Errorf("rewire %s: %w", h.Name, err)
		}
		if master == 0 || c.unplugged {
			continue
		}
		if err := h.awaitCarrier(c); err != nil {
			return err
		}
	}
	return nil
}

// awaitCarrier is needed because the kernel acts on a new carrier in the
// background, and drops packets until then.
func (h *Host) awaitCarrier(c *cable) error {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		link, err := h.NS.Netlink().LinkByIndex(c.link.Attrs().Index)
		if err != nil {
			return err
		}
		port, err := h.lab.sw.Netlink().LinkByIndex(c.port.Attrs().Index)
		if err != nil {
			return err
		}
		setDown := link.Attrs().Flags&net.FlagUp == 0
		if setDown || link.Attrs().OperState == netlink.OperUp && port.Attrs().OperState == netlink.OperUp {
			return nil
		}
	}
	return fmt.Errorf("%s of %s got no carrier within %s", c.link.Attrs().Name, h.Name, patience)
}

// patience bounds waits for the kernel, which take milliseconds on an idle machine.
const patience = 30 * time.Second

// Link returns ServiceLink, for use with NS.Netlink. Its attributes date from its creation.
func (h *Host) Link() netlink.Link { return h.cables[0].link }

// AddAddress puts addr on ServiceLink for good, as `ip addr add` would.
func (h *Host) AddAddress(addr netip.Addr) error {
	return h.NS.Netlink().AddrAdd(h.Link(), netlinkAddr(netip.PrefixFrom(addr, addr.BitLen())))
}

// DeleteAddress takes the /32 or /128 addr off ServiceLink, as `ip addr del` would.
func (h *Host) DeleteAddress(addr netip.Addr) error {
	return h.NS.Netlink().AddrDel(h.Link(), netlinkAddr(netip.PrefixFrom(addr, addr.BitLen())))
}

// Dial connects from this host to a numeric address. It fits http.Transport.DialContext.
func (h *Host) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	// A name would be looked up on another goroutine, outside the namespace.
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, fmt.Errorf("a lab has no names: %w", err)
	}
	return netns.Open(h.NS, func() (net.Conn, error) { return new(net.Dialer).DialContext(ctx, network, address) })
}

// Listen opens a TCP listener on this host.
func (h *Host) Listen(address string) (net.Listener, error) {
	// A child between fork and exec has a copy of every socket, and would keep a port that was just closed taken.
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		failed := c.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) })
		return errors.Join(failed, err)
	}}
	return netns.Open(h.NS, func() (net.Listener, error) { return config.Listen(context.Background(), "tcp", address) })
}

func netlinkAddr(p netip.Prefix) *netlink.Addr {
	addr := &netlink.Addr{IPNet: &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}}
	if p.Addr().Is6() {
		addr.Flags = unix.IFA_F_NODAD
	}
	return addr
}
