package core

import "baton/internal/record"

// DatabaseSeen is what the node has to say of its database. The core only publishes it.
type DatabaseSeen struct{ Database record.Database }

func (e DatabaseSeen) apply(n *Node) { n.membership.database = e.Database }
