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

// purgeConnections ends the TCP connections that a shut gate for s has cut, with whatever they have yet to send.
func purgeConnections(s Spec, found lingering) error {
	if s.empty() {
		return nil
	}
	present, err := localAddresses()
	if err != nil {
		return fmt.Errorf("list this host's addresses: %w", err)
	}
	own := map[netip.Addr]bool{}
	for _, k := range present {
		address := k.Prefix.Addr()
		if own[address] = true; slices.Contains(s.Addresses, address) && found.mustWaitFor(k) {
			err = cmp.Or(err, fmt.Errorf("the gate stays shut while %s is still on this host", address))
		}
	}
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
