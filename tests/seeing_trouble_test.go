//go:build long || system

package tests

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"baton/internal/status"
	"baton/tests/harness"
)

func TestStatusNamesMembersThatDifferInASafetySetting(t *testing.T) {
	t.Parallel()
	g, a, _ := groupLedByA(t, harness.Options{
		Settings:     harness.Settings{"takeover": "in_sync", "http.listen": httpPort},
		NodeSettings: map[string]harness.Settings{"c": {"takeover": "any", "hooks.become_clustered": nil}},
	})
	wantPhrases(t, g.MustRun("status"), "takeover (a, b: in_sync; c: any)", "hooks.become_clustered (a, b: set; c: not set)")
	waitRoute(g, a, "/metrics", 200, `baton_differing_settings{service="svc"} 2`)

	c := g.Node("c")
	c.Set(harness.Settings{"takeover": "in_sync", "hooks.become_clustered.run": c.HookCommand(harness.BecomeClustered)})
	c.Signal(syscall.SIGHUP)
	waitReport(g, "the members to agree, though each hook has its own text", func(r status.Report) bool { return len(r.Differing) == 0 })
}

func TestStatusAndMetricsShowChecksThatFailNowAndThen(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Settings: withHTTP()})
	a := g.Node("a")
	check := a.Script("check", `echo >>count; test $(($(wc -l <count) % 4)) = 1 || { echo "out of threads"; exit 1; }`)
	a.Set(harness.Settings{"health.active": check, "health.standby": nil, "health.deadman": "20s"})
	a.Start()
	g.WaitActive(a)
	waitStatusWarning(g, "a counts as fit", "out of threads")
	wantLine(t, g.MustRun("status"), `^a +active +fit, with failed checks`)
	metrics := waitRoute(g, a, "/metrics", 200, `baton_checks_failing{service="svc"} 1`)
	wantLine(t, metrics, `^baton_check_failures_total\{as="active",service="svc"\} [1-9]`)
}

func TestStatusCallsRepeatedMovesFlapping(t *testing.T) {
	t.Parallel()
	g, _, _ := groupLedByA(t, harness.Options{Nodes: 2, Settings: withHTTP()})
	for range 3 {
		active := g.WaitActive()
		active.SetFit(false)
		g.WaitSuccessor(active)
		active.SetFit(true)
	}
	wantPhrases(t, g.MustRun("status"), "The role is flapping: 3 terms", "on a, b", "`baton history`")
	waitRoute(g, g.WaitActive(), "/metrics", 200, `baton_flapping{service="svc"} 1`)
}

func TestFreezeThatFailsIsWithdrawnAndBlocksNobody(t *testing.T) {
	t.Parallel()
	g, a, b, dirs := pairWithSmallRunDirs(t, nil)
	useUpBlocks(g, dirs[a])
	useUpInodes(g, dirs[a])
	g.Undisturbed(0, func() {
		for _, args := range [][]string{{"pause"}, {"set", "ignored"}} {
			wantRefused(t, g, args, "a cannot freeze its term", "no space left", "is withdrawn. a is active")
		}
	})
	g.WaitStatus("b to be a witness again", func(s harness.Status) bool { return s.Member(b).Witness })
	a.Freeze()
	a.Kill()
	g.WaitActive(b)
}

func TestPauseThatTimesOutIsWithdrawn(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.Settings{"hooks.timeout": "5m"}})
	a, b := g.Node("a"), g.Node("b")
	hang, _ := g.Gate()
	a.SetHook(harness.BecomeDeclustered, hang)
	a.Start()
	g.WaitHookBegin(a, harness.BecomeDeclustered, 1)
	wantRefused(t, g, []string{"pause", "--timeout", "300ms"}, "has yet to freeze", "is withdrawn")
	a.Stop()
	b.Start()
	g.WaitActive(b)
}

func TestStatusCountsNoSuccessorWhoseHostIsNotReady(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: withHTTP()})
	a, b := g.Node("a"), g.Node("b")
	g.StartWithActive(a)
	release := g.Hang(b.RunDir)
	waitReport(g, "b to be no successor", func(r status.Report) bool {
		return r.FailuresTolerated == 0 && slices.ContainsFunc(r.Members, func(m status.Member) bool { return strings.Contains(m.Note, "not ready") })
	})
	waitRoute(g, b, "/metrics", 200, `baton_host_ready{service="svc"} 0`)
	release()
	waitReport(g, "b to be a successor again", func(r status.Report) bool { return slices.Equal(r.Successors, []string{"b"}) })
}
