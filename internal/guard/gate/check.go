package gate

import (
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Exists says whether the kernel has a gate of that name. Without nftables or
// the right to use it, the answer is no.
func Exists(name Name) (bool, error) {
	c, err := dial()
	if errors.Is(err, errNoNftables) || errors.Is(err, errNoRights) || errors.Is(err, errNoNetlink) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer c.close()
	found, err := c.existing(name)
	return len(found) > 0, err
}

// Check says why this process cannot make a gate for s, or returns nil. It affects no traffic and leaves no table.
func Check(s Spec) error {
	s = union(s)
	if err := s.validate(); err != nil {
		return err
	}
	c, err := dial()
	if err != nil {
		return err
	}
	defer c.close()
	return c.rehearse(s)
}

// rehearse makes and removes a gate with the rules that s needs, which covers nothing.
func (c *conn) rehearse(s Spec) error {
	name := Name(fmt.Sprintf("baton_check%d", c.portID))
	tables := c.tablesFor(name, s)
	for _, t := range tables {
		// An owner table is not left behind if this process is killed.
		if t.createOwned() != nil {
			t.create()
		}
	}
	c.bars[name] = tables
	for _, t := range tables {
		t.declareSets()
		t.writeRules(Spec{})
	}
	return errors.Join(explainRules(c.commit()), c.commitUnbarred(name))
}

// explainRules names the likely cause of an error from a batch that makes all that it refers to.
func explainRules(err error) error {
	switch {
	case errors.Is(err, unix.ENOENT):
		return fmt.Errorf("the kernel lacks a part of nftables, or cannot load it (%w); run `modprobe -a nft_reject_inet nft_fib_inet nft_ct` on the host", err)
	case errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, unix.EAFNOSUPPORT):
		return fmt.Errorf("the kernel cannot run the gate's rules (%w); use Linux 5.12 or later, with CONFIG_NF_TABLES_INET and CONFIG_NF_TABLES_ARP", err)
	}
	return err
}

// Offloading names the tables that have flowtables, whose forwarded flows bypass every gate.
func Offloading() (tables []string, err error) {
	c, err := dial()
	if err != nil {
		return nil, err
	}
	defer c.close()
	err = c.exchange(func() error {
		replies, err := c.socket.Execute(netlink.Message{
			Header: netlink.Header{Type: messageType(nftables.NFT_MSG_GETFLOWTABLE), Flags: netlink.Request | netlink.Dump},
			Data:   []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, 0},
		})
		for _, reply := range replies {
			tables = append(tables, tableOf(reply))
		}
		return err
	})
	return slices.Compact(tables), err
}
