package harness

import (
	"slices"

	"github.com/google/nftables"
)

// Firewall runs f on the nftables of the node's host, and applies what it has queued.
func (n *Node) Firewall(f func(*nftables.Conn) error) error {
	return n.Host.NS.Do(func() error {
		conn, err := nftables.New()
		if err == nil {
			err = f(conn)
		}
		if err != nil {
			return err
		}
		return conn.Flush()
	})
}

// Tables returns the sorted names of the host's nftables tables. A name that two families have is there twice.
func (n *Node) Tables() (names []string) {
	n.g.t.Helper()
	n.g.Must(n.Firewall(func(conn *nftables.Conn) error {
		tables, err := conn.ListTables()
		for _, table := range tables {
			names = append(names, table.Name)
		}
		return err
	}))
	slices.Sort(names)
	return names
}

// FlushRuleset removes every table, as a firewall does when it is reloaded.
func (n *Node) FlushRuleset() {
	n.g.t.Helper()
	n.g.Note("the ruleset of %s is flushed", n)
	n.g.Must(n.flushRuleset())
}

func (n *Node) flushRuleset() error {
	return n.Firewall(func(conn *nftables.Conn) error { conn.FlushRuleset(); return nil })
}
