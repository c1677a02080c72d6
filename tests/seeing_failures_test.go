//go:build long || system

package tests

import (
	"encoding/json"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/internal/status"
	"baton/internal/status/pool"
	"baton/tests/harness"
)

func TestDownNodeIsShownUntilItIsBackOrRemoved(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Settings: withHTTP()})
	c, began := g.Node("c"), time.Now().Add(-time.Minute)
	wantPhrases(t, g.MustRun("status"), "Floating address: "+g.Addresses[0].String())
	b.Stop()
	c.PowerOff()
	waitReport(g, "both to be down, each with a time", func(r status.Report) bool {
		return len(r.Down) == 2 && r.Down[0].Why == status.Exited && r.Down[1].Why == status.Silent &&
			r.Down[0].Since.After(began) && r.Down[1].Since.After(began) && slices.Equal(r.Addresses, []string{g.Addresses[0].String()})
	})
	wantLine(t, g.MustRun("status"), `^c +down .* since \d{4}-`)
	waitRoute(g, a, "/metrics", 200, `baton_nodes_down{service="svc"} 2`)

	b.Start()
	g.WaitResult("c to be forgotten", succeeds, "remove", "node", "c")
	waitReport(g, "nobody to be down", func(r status.Report) bool { return len(r.Down) == 0 && len(r.Members) == 2 })
}

func TestFailedDemotionIsBlamedAndCountedAndSoIsTheGuards(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: withHTTP()})
	a := g.Node("a")
	g.Set(harness.Settings{"hooks.self_fence": "false", "hooks.trigger_fence": nil})
	g.StartWithActive(a)
	waitRoute(g, a, "/metrics", 200, `baton_hook_failures_total{hook="data_changed",service="svc"} 0`,
		`baton_hook_runs_total{hook="self_fence",service="svc"} 0`, `baton_guard_demotions_total{service="svc"} 0`)

	a.SetHook(harness.BecomeStandby, "echo stuck; exit 1")
	r := g.Run("switchover", "--to", "b")
	if r.Code != 1 || !strings.Contains(r.Stderr, "because a failed to demote") || !strings.Contains(r.Stderr, "stuck") || strings.Contains(r.Stderr, "not in sync") {
		t.Errorf("want a's demotion blamed, got %v", r)
	}
	waitRoute(g, a, "/metrics", 200, `baton_hook_runs_total{hook="self_fence",service="svc"} 1`, `baton_hook_failures_total{hook="self_fence",service="svc"} 1`)

	a.SetHook(harness.BecomeStandby, "true")
	g.WaitActive(a)
	a.Kill(harness.Supervisor)
	waitNoProcesses(g, a)
	a.Start()
	waitRoute(g, a, "/metrics", 200, `baton_guard_demotions_total{service="svc"} 1`)
}

func TestNodeThatIsStoppingIsNotCalledActiveWhileItDemotes(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Settings: harness.Settings{"hooks.timeout": "5m"}})
	a := g.Node("a")
	hang, open := g.Gate()
	a.SetHook(harness.BecomeStandby, hang)
	a.Start()
	g.WaitActive(a)
	a.Signal(syscall.SIGTERM)
	g.WaitStatus("the demotion to show", func(s harness.Status) bool {
		return s.Active == "" && strings.Contains(s.Blocked, "a is demoting (baton was told to stop)")
	})
	open()
	a.WaitExit()
}

func TestEveryCountIncludesEtcdAndALostMajorityShowsWhoWasLastHeard(t *testing.T) {
	t.Parallel()
	g := embeddedGroup(t)
	g.Set(withHTTP())
	g.Start()
	a := g.WaitSteady()
	arbiter := g.Node("c")
	b := g.Others(a, arbiter)[0]
	waitReport(g, "one failure to be safe", func(r status.Report) bool { return r.FailuresTolerated == 1 && r.Etcd.Healthy == 3 })

	arbiter.PowerOff()
	waitReport(g, "no failure to be safe, though a node is spare", func(r status.Report) bool {
		return r.FailuresTolerated == 0 && r.SpareNodes == 1 && r.Etcd.Healthy == 2 && r.Etcd.Quorum == 2
	})
	waitRoute(g, a, "/metrics", 200, `baton_failures_tolerated{service="svc"} 0`, `baton_spare_nodes{service="svc"} 1`,
		`baton_etcd_members{service="svc"} 3`, `baton_etcd_healthy_members{service="svc"} 2`)
	var pools pool.Report
	g.Must(json.Unmarshal([]byte(g.MustRun("status", "--all", "--json")), &pools))
	if got := pools.Pools[0].Services[0]; got.FailuresTolerated != 0 {
		t.Errorf("status --all has %+v", got)
	}
	wantEtcdRefusal(t, g.Run("plan", "--require", "1"), 1, "absorb 0 host failures: one more may cost etcd its majority")

	a.PowerOff()
	r := b.Run("status")
	if !strings.Contains(r.Stdout, a.Name+" was last heard") || strings.Contains(r.Stdout, "is active") || !strings.Contains(r.Stdout, "baton etcd recover") {
		t.Errorf("got %v", r)
	}
}
