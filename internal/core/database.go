package core

import "baton/internal/record"

// DatabaseSeen is what the node has to say of its database. The core only publishes it.
type DatabaseSeen struct{ Database record.Database }

func (e DatabaseSeen) apply(n *Node) { n.membership.database = e.Database }

// RestartAsked says that an operator is having the service stopped, to restart it. The holder then has a restart in place left for that.
type RestartAsked struct{}

func (RestartAsked) apply(n *Node) {
	if t := n.tenure; t != nil {
		t.recovery.restarts = min(t.recovery.restarts, n.cfg.MaxRestart-1)
	}
}
