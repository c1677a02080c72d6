// Package lab is a small network on one machine: hosts on a switch, the faults
// that befall them, etcd members, and instruments that see what a client sees.
//
// Each host is an anonymous network namespace, and so is the switch. There is
// no uplink. Call netns.Enter before New.
package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"

	"baton/internal/sim/lab/netns"
)

// Interfaces of a host.
const (
	ServiceLink    = "eth0" // on 192.0.2.0/24 and 2001:db8::/64
	ManagementLink = "eth1" // on 198.51.100.0/24, with Options.Management
)

// Hosts are numbered from firstHost, and stay below the floating addresses.
const (
	firstHost     = 11
	firstFloating = 100
)

// Floating4 returns the i-th IPv4 address that belongs to no host: 192.0.2.100 and up.
func Floating4(i int) netip.Addr { return service4(firstFloating + i) }

// Floating6 returns the i-th IPv6 address that belongs to no host: 2001:db8::100 and up.
func Floating6(i int) netip.Addr { return service6(firstFloating + i) }

func service4(n int) netip.Addr    { return netip.MustParseAddr(fmt.Sprintf("192.0.2.%d", n)) }
func service6(n int) netip.Addr    { return netip.MustParseAddr(fmt.Sprintf("2001:db8::%d", n)) }
func management4(n int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("198.51.100.%d", n)) }

// Options shape a lab.
type Options struct {
	// Management gives every host a second link, on a network of its own. Etcd listens there.
	Management bool
}

// Lab is a switch and its hosts. Its methods, and theirs, are safe for concurrent use.
type Lab struct {
	// Dir is a scratch folder, removed by Close.
	Dir string
	// Addresses has watched every host since its creation.
	Addresses *Watcher

	sw      *netns.NS
	bridges map[string]netlink.Link // by the name of the hosts' link
	filter  filter

	mu      sync.Mutex
	hosts   []*Host
	closers []func()
}

// New creates a lab with no hosts.
func New(opts Options) (_ *Lab, err error) {
	l := &Lab{bridges: map[string]netlink.Link{}}
	defer func() {
		if err != nil {
			err = errors.Join(err, l.Close())
		}
	}()
	if l.Dir, err = os.MkdirTemp(netns.TempDir(), "baton-lab-"); err != nil {
		return nil, err
	}
	if l.sw, err = netns.New(); err != nil {
		return nil, err
	}
	l.onClose(l.sw.Close)
	l.filter.sw = l.sw
	if l.Addresses, err = newWatcher(l.sw); err != nil {
		return nil, err
	}
	l.onClose(l.Addresses.close)
	if err = l.addBridge(ServiceLink); err == nil && opts.Management {
		err = l.addBridge(ManagementLink)
	}
	if err != nil {
		return nil, err
	}
	return l, nil
}

func (l *Lab) addBridge(link string) error {
	snooping := false // with it, neighbour discovery would depend on multicast reports
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: &snooping}
	bridge.Name = "br-" + link
	if err := l.sw.Netlink().LinkAdd(bridge); err != nil {
		return fmt.Errorf("create a bridge: %w", err)
	}
	l.bridges[link] = bridge
	return l.sw.Netlink().LinkSetUp(bridge)
}

// Hosts returns the hosts in the order of their creation.
func (l *Lab) Hosts() []*Host {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.hosts)
}

func (l *Lab) onClose(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closers = append(l.closers, f)
}

// Close kills every process on every host and removes the lab.
func (l *Lab) Close() error {
	l.mu.Lock()
	hosts, closers := l.hosts, l.closers
	l.hosts, l.closers = nil, nil
	l.mu.Unlock()
	var errs []error
	// All stop before any dies, so that none reacts to another's end.
	for _, h := range hosts {
		errs = append(errs, h.Freeze())
	}
	for _, h := range hosts {
		errs = append(errs, h.Kill())
	}
	for _, f := range slices.Backward(closers) {
		f()
	}
	return errors.Join(append(errs, os.RemoveAll(l.Dir))...)
}
