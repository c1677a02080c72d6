package demo

import (
	"context"
	"os/exec"
	"time"

	"baton/internal/sim/lab"
)

// onlooker stands in for a node's name where a client or `baton status` runs.
const onlooker = "client"

// site is where the group runs: on a network of its own, or on loopback.
type site interface {
	dir() string
	// start brings etcd up, and the client if there is one.
	start(ctx context.Context) error
	// settings returns the lines of a node's file that depend on the site.
	settings(node string) string
	run(node string, cmd *exec.Cmd) (*lab.Process, error)
	setCut(node string, cut bool) error
	close() error

	hasWitnesses() bool
	// serves reports whether clients reach the node, as far as the site can tell.
	serves(node string) bool
	// outage returns the outage that followed a fault, once another node has ended it.
	outage(from string, fault time.Time, hooks []hookEvent) (_ lab.Outage, over bool)
	addresses() (lab.History, error)

	describe() string
	outageTitle() string
	verdict() string
}
