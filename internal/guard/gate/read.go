package gate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"baton/internal/config"
)

func (t table) exists() (bool, error) {
	err := t.c.exchange(func() error {
		_, err := t.c.nft.ListTableOfFamily(t.Name, t.Family)
		return err
	})
	switch {
	case errors.Is(err, unix.ENOENT):
		return false, nil
	case err != nil:
		return false, fmt.Errorf("look for the nftables table %s: %w", t.Name, err)
	}
	return true, nil
}

// existing returns those of the gate's tables that are in the kernel.
func (c *conn) existing(name Name) (found []table, err error) {
	for _, t := range []table{c.inet(name), c.arp(name)} {
		exists, err := t.exists()
		if err != nil {
			return nil, err
		}
		if exists {
			found = append(found, t)
		}
	}
	return found, nil
}

// covered reads what the gate's tables and its bar cover.
func (c *conn) covered(name Name) (s Spec, err error) {
	for _, t := range append([]table{c.inet(name), c.arp(name)}, c.bars[name]...) {
		for _, in := range t.coverSets() {
			keys, err := t.keys(in)
			if err != nil && !errors.Is(err, unix.ENOENT) {
				return Spec{}, fmt.Errorf("read the nftables table %s: %w", t.Name, err)
			}
			for _, key := range keys {
				s.include(in, key)
			}
		}
	}
	return s, nil
}

func (s *Spec) include(from set, key []byte) {
	if len(key) != int(from.key.Bytes) {
		return
	}
	switch from {
	case tcpPorts:
		s.Ports = append(s.Ports, config.Port{Number: binary.BigEndian.Uint16(key), Protocol: config.TCP})
	case udpPorts:
		s.Ports = append(s.Ports, config.Port{Number: binary.BigEndian.Uint16(key), Protocol: config.UDP})
	default:
		address, _ := netip.AddrFromSlice(key)
		s.Addresses = append(s.Addresses, address)
	}
}

// keys lists a set. The library's own call hides the error number that tells a missing set from a failure.
func (t table) keys(s set) (keys [][]byte, err error) {
	request, err := t.request(unix.NFT_MSG_GETSETELEM, netlink.Dump, netlink.Attribute{Type: unix.NFTA_SET_ELEM_LIST_SET, Data: []byte(s.name + "\x00")})
	if err != nil {
		return nil, err
	}
	err = t.c.exchange(func() error {
		replies, err := t.c.socket.Execute(request)
		for _, reply := range replies {
			keys = append(keys, valuesAt(attributesOf(reply), unix.NFTA_SET_ELEM_LIST_ELEMENTS, unix.NFTA_LIST_ELEM, unix.NFTA_SET_ELEM_KEY, unix.NFTA_DATA_VALUE)...)
		}
		return err
	})
	return keys, err
}
