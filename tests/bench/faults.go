package main

import (
	"syscall"

	"baton/tests/harness"
)

// fault befalls the active node. Both contenders get the very same.
type fault struct {
	name string
	// lasts says that the host lives on and may keep the address, so the fault stays for -hold after the failover.
	lasts        bool
	strike, mend func(*rig, *harness.Node)
}

var (
	plannedStop = fault{name: "planned stop", strike: signal(syscall.SIGTERM), mend: restart}
	mainKilled  = fault{name: "main process killed", strike: signal(syscall.SIGKILL), mend: restart}
	allKilled   = fault{name: "all killed", lasts: true, strike: func(_ *rig, n *harness.Node) { n.Kill() }, mend: restart}
	allFrozen   = fault{
		name: "all frozen", lasts: true,
		strike: func(_ *rig, n *harness.Node) { n.Freeze() },
		mend:   func(_ *rig, n *harness.Node) { n.Thaw() },
	}
	powerOff = fault{
		name:   "power-off",
		strike: func(_ *rig, n *harness.Node) { n.PowerOff() },
		mend:   func(r *rig, n *harness.Node) { n.PowerOn(); r.start(n) },
	}
	partition = fault{
		name: "partition", lasts: true,
		strike: func(_ *rig, n *harness.Node) { n.Cut() },
		mend:   func(_ *rig, n *harness.Node) { n.Heal() },
	}
)

func signal(sig syscall.Signal) func(*rig, *harness.Node) {
	return func(_ *rig, n *harness.Node) { n.Signal(sig) }
}

func restart(r *rig, n *harness.Node) {
	n.WaitExit()
	r.Wait("the other processes on "+n.Name+" to end", func() bool { return len(n.PIDs()) == 0 })
	r.start(n)
}
