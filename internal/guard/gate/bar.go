package gate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// ownerFlag is NFT_TABLE_F_OWNER: only the socket that made the table can change it, and it ends with that socket.
const ownerFlag = 2

// bar adds a copy of the gate that is never open, in tables that a flush of the ruleset passes over.
func (c *conn) bar(name Name, s Spec) error {
	// An earlier process may still own its copy.
	tables := c.tablesFor(Name(fmt.Sprintf("%s_shut%d", name, c.portID)), s)
	for _, t := range tables {
		err := t.createOwned()
		if lacksOwners(err) {
			return nil
		}
		// Also after an error, which may have been only the answer's.
		if !slices.ContainsFunc(c.bars[name], func(b table) bool { return b.Family == t.Family }) {
			c.bars[name] = append(c.bars[name], t)
		}
		if err != nil {
			return fmt.Errorf("protect the shut gate from a flush: %w", err)
		}
	}
	for _, t := range tables {
		t.declareSets()
		t.cover(s)
		t.writeRules(s)
	}
	return c.commit()
}

// lacksOwners recognizes a kernel before 5.12.
func lacksOwners(err error) bool {
	return errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EOPNOTSUPP)
}

// commitUnbarred commits the batch, and removes the gate's bar with it.
func (c *conn) commitUnbarred(name Name) error {
	for _, t := range c.bars[name] {
		// After a lost answer it may be gone, and create would try to clear its flag.
		exists, err := t.exists()
		c.note(err)
		if exists {
			c.nft.DelTable(t.Table)
		}
	}
	err := c.commit()
	if err == nil {
		delete(c.bars, name)
	}
	return err
}

// createOwned sends a batch of its own, since the library cannot set a table's flags.
func (t table) createOwned() error {
	create, err := t.request(unix.NFT_MSG_NEWTABLE, netlink.Acknowledge|netlink.Create,
		netlink.Attribute{Type: unix.NFTA_TABLE_FLAGS, Data: binary.BigEndian.AppendUint32(nil, ownerFlag)})
	if err != nil {
		return err
	}
	bracket := func(kind netlink.HeaderType) netlink.Message {
		return netlink.Message{
			Header: netlink.Header{Type: kind, Flags: netlink.Request},
			Data:   []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES},
		}
	}
	return t.c.exchange(func() error {
		_, err := t.c.socket.SendMessages([]netlink.Message{bracket(unix.NFNL_MSG_BATCH_BEGIN), create, bracket(unix.NFNL_MSG_BATCH_END)})
		if err == nil {
			_, err = t.c.socket.Receive()
		}
		return err
	})
}
