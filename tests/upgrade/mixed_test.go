//go:build system

package upgrade

import (
	"encoding/json"
	"strings"
	"testing"

	"baton/internal/status"
	"baton/tests/harness"
)

func TestSystemMixedGroupFailsOver(t *testing.T) {
	bothWays(t, func(t *testing.T, r releases) {
		g, a, b := r.start(t, harness.Options{Nodes: 2})
		a.PowerOff()
		g.WaitActive(b)
		if target := g.WaitHook(b, harness.TriggerFence, 1).Env["BATON_FENCE_TARGET"]; target != "a" {
			t.Errorf("b fenced %q", target)
		}
		a.PowerOn()
		a.Start()
		g.WaitSteady()

		// Each release reads the other's release of a term, so nobody is fenced.
		b.SetFit(false)
		g.WaitActive(a)
		wantRuns(t, g, a, harness.TriggerFence, 0)
	})
}

func TestSystemMixedGroupSwitchesOverAndWarnsOnlyOfVersions(t *testing.T) {
	bothWays(t, func(t *testing.T, r releases) {
		g, a, b := r.start(t, harness.Options{Nodes: 2, Settings: harness.RoomyTimings()})
		for _, n := range g.Nodes {
			var report status.Report
			g.Must(json.Unmarshal([]byte(mustRun(t, n, "status", "--json")), &report))
			if w := report.Warnings; len(w) != 1 || !strings.Contains(w[0], oldVersion) || report.FailuresTolerated != 1 {
				t.Errorf("on %s: want one successor and one warning, of the versions; got %+v", n, report)
			}
		}
		mustRun(t, a, "switchover", "--to", "b")
		g.WaitActive(b)
		g.WaitSteady()
		mustRun(t, a, "maintenance", "b", "on")
		g.WaitActive(a)
		g.WaitSteady()
		mustRun(t, b, "maintenance", "b", "off")
		g.WaitActive(b)
		if fences := g.Hooks().Of(harness.TriggerFence); len(fences) > 0 {
			t.Errorf("planned moves ran %v", fences)
		}
	})
}

func TestSystemMixedGroupRidesOutAPauseAndAnEtcdOutage(t *testing.T) {
	bothWays(t, func(t *testing.T, r releases) {
		g, a, b := r.start(t, harness.Options{Nodes: 2, Settings: harness.RoomyTimings()})
		g.Undisturbed(0, func() {
			g.StopEtcd()
			g.Stays(3*harness.LeaseTTL, "a holds the address, on b's word", a.Holds)
			g.StartEtcd()
			g.WaitSteady()

			mustRun(t, b, "pause")
			a.Kill()
			g.Stays(3*harness.LeaseTTL, "a holds the address with no baton", a.Holds)
			a.Start()
			mustRun(t, b, "resume")
			g.WaitSteady()
		})
		a.Stop()
		g.WaitActive(b)
	})
}

func TestSystemMixedGroupPromotesOnlyNodesInSync(t *testing.T) {
	bothWays(t, func(t *testing.T, r releases) {
		g, a, b := r.start(t, harness.Options{Nodes: 2, Settings: harness.Settings{"takeover": "in_sync"}})
		a.SetHook(harness.BecomeClustered, "exit 1")
		b.SetFit(false)
		g.WaitStatus("b to leave the set", func(s harness.Status) bool { return s.Member(b).Node != "" && !s.Member(b).InSync })
		a.PowerOff()
		b.SetFit(true)
		g.WaitStatus("the stale b to be named", func(s harness.Status) bool { return strings.Contains(s.Blocked, "b is not in sync") })
		g.Stays(harness.LeaseTTL, "the stale b runs no hook", func() bool { return len(g.Hooks().On(b)) == 0 })

		// The place that one release grants is good with the other.
		a.SetHook(harness.BecomeClustered, "")
		a.PowerOn()
		a.Start()
		g.WaitActive(a)
		g.WaitSteady()
		a.PowerOff()
		g.WaitActive(b)
	})
}
