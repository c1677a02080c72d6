package lab

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Cut silently drops everything to and from the host. Its links keep their carrier.
func (h *Host) Cut() error { return h.change(func() { h.cut = true }) }

// Unplug takes the carrier from ServiceLink.
func (h *Host) Unplug() error { return h.change(func() { h.cables[0].unplugged = true }) }

// Heal undoes Cut and Unplug.
func (h *Host) Heal() error {
	return h.change(func() { h.cut, h.cables[0].unplugged = false, false })
}

func (h *Host) change(f func()) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
	return h.rewire()
}

// PowerOff pulls the plug: nothing more leaves the host, not even a TCP reset,
// all its processes die and its addresses are gone. Files stay.
func (h *Host) PowerOff() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.off = true
	// The addresses go before the slow killing, so that a dead host does not
	// count as a holder, and again after it, in case one was being added.
	return errors.Join(h.rewire(), h.Freeze(), h.flush(), h.Kill(), h.flush())
}

// PowerOn gives a host its own addresses back. It starts no process.
func (h *Host) PowerOn() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.off = false
	return h.boot()
}

// IsOff reports whether the host is powered off.
func (h *Host) IsOff() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.off
}

func (h *Host) flush() error {
	nl := h.NS.Netlink()
	for _, c := range h.cables {
		addrs, err := nl.AddrList(c.link, netlink.FAMILY_ALL)
		for try := 0; errors.Is(err, netlink.ErrDumpInterrupted) && try < 10; try++ {
			addrs, err = nl.AddrList(c.link, netlink.FAMILY_ALL)
		}
		if err != nil {
			return fmt.Errorf("list the addresses of %s: %w", h.Name, err)
		}
		for _, addr := range addrs {
			if err := nl.AddrDel(c.link, &addr); err != nil && !errors.Is(err, unix.EADDRNOTAVAIL) {
				return fmt.Errorf("take %s off %s: %w", addr.IPNet, h.Name, err)
			}
		}
		// This also empties the neighbour cache.
		if err := nl.LinkSetDown(c.link); err != nil {
			return err
		}
	}
	return nil
}
