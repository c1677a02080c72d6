package main

import (
	"time"

	"baton/tests/harness"
)

func init() {
	switchover := fault{
		name:   "switchover",
		strike: func(r *rig, _ *harness.Node) { r.MustRun("switchover") },
		mend:   func(*rig, *harness.Node) {},
	}
	// keepalived has no such command.
	register(failover{
		name: "switchover", title: "`baton switchover`, defaults", order: 15, fault: switchover,
		baton: batonWith(nil, 250*time.Millisecond), target: within(15 * time.Millisecond),
	}.benchCase())
}
