package gate

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"baton/internal/config"
	"baton/internal/hostnet"
)

// purgeConnections ends the TCP connections that a shut gate for s has cut, with whatever they have yet to send.
func purgeConnections(s Spec) error {
	if s.empty() {
		return nil
	}
	own, err := localAddresses()
	if err != nil {
		return fmt.Errorf("list this host's addresses: %w", err)
	}
	for _, address := range s.Addresses {
		if own[address] {
			return fmt.Errorf("the gate stays shut while %s is still on this host", address)
		}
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

func localAddresses() (map[netip.Addr]bool, error) {
	c, err := hostnet.Dial()
	if err != nil {
		return nil, err
	}
	defer c.Close()
	listed, err := c.Addresses()
	own := map[netip.Addr]bool{}
	for _, a := range listed {
		own[a.Prefix.Addr()] = true
	}
	return own, err
}
