package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestAStandbyEntersTheSetAfterTheHookHasTakenItIn(t *testing.T) {
	r := activeRig(t, nil)
	r.failing[BecomeClustered] = true
	r.change(func(s *record.Snapshot) { s.Members = append(s.Members, peer("b")) })
	r.run(time.Minute)
	r.want(r.ran(BecomeClustered) && r.inSync("a"), "not while it fails")
	r.failing[BecomeClustered] = false
	r.await("b is in sync", func() bool { return r.inSync("a", "b") })
}

func TestAStandbyLeavesTheSetBeforeTheHookLetsItGo(t *testing.T) {
	r := activeRig(t, nil, "b")
	r.change(func(s *record.Snapshot) { s.Member("b").Standby = record.Unfit })
	took := r.await("it declusters", func() bool { return r.ran(BecomeDeclustered) })
	r.want(r.inSync("a") && near(took, r.cfg.ClusterDeadman), "after cluster_deadman, with b struck off")
}

func TestAChangedHookMustEarnTheSetAgain(t *testing.T) {
	r := activeRig(t, nil, "b")
	r.reload(func(c *Config) { c.ClusterHook = "second" })
	r.await("the new hook runs", func() bool { return r.ran(BecomeClustered) })
	r.want(r.inSync("a"), "b is struck off first")
	r.run(time.Second)
	r.want(r.inSync("a", "b") && r.etcd.Term.ClusterHook == "second", "b is back")
}
