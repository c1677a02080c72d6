package tests

import (
	"testing"

	"baton/tests/harness"
)

func TestAnOperatorLooksAndSteersDespiteATypo(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2})
	g.SetOperator(harness.Settings{"hooks.notify_master": "true"})
	for _, args := range [][]string{{"status"}, {"status", "--all"}, {"leader"}, {"history"}, {"switchover"}} {
		r := g.Run(args...)
		if r.Code != 0 {
			t.Errorf("want success from %s", r)
		}
		wantPhrases(t, r.Stderr, "warning:", "hooks.notify_master", "will not start or reload")
	}
	g.WaitActive(b)
	g.SetOperator(harness.Settings{"etcd.prefx": "/other"})
	if r := g.Run("switchover"); r.Code != 2 {
		t.Errorf("want a refusal from %s", r)
	}

	// Only the host knows the subnet of a bare address.
	r := a.Run("check", "--set", "vip.addresses=192.0.2.255")
	if r.Code != 2 {
		t.Errorf("want a refusal from %s", r)
	}
	wantPhrases(t, r.Stderr, "the broadcast address of 192.0.2.0/24 on eth0")
	wantPhrases(t, a.Run("check", "--set", "vip.addresses=192.0.2.0").Stderr, "warning: 192.0.2.0 is the network address")
}
