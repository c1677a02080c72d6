package gate

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"baton/internal/config"
	"baton/internal/hostnet"
)

// lingering has the addresses that a purge has found on this host, with when each was last renewed.
type lingering map[netip.Addr]uint32

// mustWaitFor reports whether k may be the service's own. One that somebody goes on
// renewing, or has made static, has been given another use, and would never go.
func (l lingering) mustWaitFor(k hostnet.KernelAddr) bool {
	first, seen := l[k.Prefix.Addr()]
	if !seen {
		l[k.Prefix.Addr()] = k.Renewed
	}
	renewed, static := seen && first != k.Renewed, k.Permanent && !k.Marked
	return !renewed && !static
}

// refuse fails while one of the addresses is still on this host. It returns all that are.
func (l lingering) refuse(addresses []netip.Addr) (own map[netip.Addr]bool, err error) {
	present, err := localAddresses()
	if err != nil {
		return nil, fmt.Errorf("list this host's addresses: %w", err)
	}
	own = map[netip.Addr]bool{}
	for _, k := range present {
		address := k.Prefix.Addr()
		if own[address] = true; slices.Contains(addresses, address) && l.mustWaitFor(k) {
			err = cmp.Or(err, fmt.Errorf("the gate stays shut while %s is still on this host", address))
		}
	}
	return own, err
}

// refuseStrays fails while an address that the gate covers, and s lacks, is still on this host. Another may have it by now.
func (g *Gate) refuseStrays(c *conn, s Spec) error {
	found, err := c.covered(g.name)
	strays := slices.DeleteFunc(union(found, g.covered).Addresses, func(a netip.Addr) bool { return slices.Contains(s.Addresses, a) })
	if err == nil && len(strays) > 0 {
		_, err = g.lingering.refuse(strays)
	}
	return err
}

// purgeConnections ends the TCP connections that a shut gate for s has cut, with whatever they have yet to send.
func purgeConnections(s Spec, found lingering) error {
	if s.empty() {
		return nil
	}
	own, err := found.refuse(s.Addresses)
	if err != nil {
		return err
	}
	err = hostnet.DestroyConnections(func(local netip.AddrPort, remote netip.Addr) bool {
		overLoopback := remote.IsLoopback() || own[remote] || remote == local.Addr()
		return !overLoopback && (slices.Contains(s.Addresses, local.Addr()) ||
			slices.Contains(s.Ports, config.Port{Number: local.Port(), Protocol: config.TCP}))
	})
	if errors.Is(err, errors.ErrUnsupported) {
		return nil // the rules have reset each socket that tried to send
	}
	return err
}

func localAddresses() ([]hostnet.KernelAddr, error) {
	c, err := hostnet.Dial()
	if err != nil {
		return nil, err
	}
	defer c.Close()
	return c.Addresses()
}
