//go:build system

package tests

import (
	"os/exec"
	"testing"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func TestSystemEtcdOfTheDistribution(t *testing.T) {
	t.Parallel()
	binary, err := exec.LookPath("etcd")
	if err != nil {
		harness.Unavailable(t, err)
	}
	for name, settings := range map[string]harness.Settings{"witnesses": nil, "lease rule": leaseRuleOnly()} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Etcd: lab.EtcdOptions{Binary: binary}, Settings: settings, DefaultTimings: true}) // it runs beside Chromium
			first := g.WaitSteady()
			client := g.StartClient(g.Addresses[0])
			g.WaitAnswer(client, first)

			wantCleanHandover(t, g, first)
			first.Start()
			second := g.WaitSteady()
			g.WaitAnswer(client, second)

			second.PowerOff()
			third := g.WaitSuccessor(second)
			g.WaitAnswer(client, third)
			if target := g.WaitHook(third, harness.TriggerFence, 1).Env["BATON_FENCE_TARGET"]; target != second.Name {
				t.Errorf("%q was fenced, want %s", target, second)
			}
			waitLockOf(t, g, g.EtcdClient(), third)
			t.Logf("the client's outages: %v", client.Outages())
		})
	}
}
