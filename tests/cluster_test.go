package tests

import (
	"slices"
	"strings"
	"testing"

	"baton/tests/harness"
)

func TestClusterHooksFollowAStandbyThatComesAndGoes(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, HooksOnly: true})
	a, b := g.Node("a"), g.Node("b")
	g.StartWithActive(a)
	for _, way := range []struct{ leave, come func() }{
		{func() { b.SetFit(false) }, func() { b.SetFit(true) }},
		{b.Stop, func() { b.Start() }},
	} {
		mark := len(g.Hooks())
		way.leave()
		g.WaitSteady()
		way.come()
		g.WaitSteady()
		wantHookOrder(t, g.Hooks()[mark:], "a:become_declustered", "a:become_clustered")
	}
}

func TestClusterNeverPromotesAStaleReplica(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.Settings{"takeover": "in_sync", "hooks.timeout": "1m"}})
	a, b := g.Node("a"), g.Node("b")
	wantInSync := func(when string, want ...string) {
		t.Helper()
		if got := storedTerm(g).InSync; !slices.Equal(got, want) {
			t.Fatalf("%s, the in-sync set is %v, want %v", when, got, want)
		}
	}
	catchUp, caughtUp := g.Gate()
	a.SetHook(harness.BecomeClustered, catchUp)
	a.Start()
	g.WaitHook(a, harness.BecomeDeclustered, 1)
	b.Start()
	g.WaitHookBegin(a, harness.BecomeClustered, 1)
	wantInSync("while become_clustered runs", "a")
	caughtUp()
	g.WaitSteady()
	wantInSync("after become_clustered", "a", "b")

	letGo, gone := g.Gate()
	a.SetHook(harness.BecomeDeclustered, letGo)
	b.SetFit(false)
	g.WaitHookBegin(a, harness.BecomeDeclustered, 2)
	wantInSync("while become_declustered runs", "a")
	gone()

	a.Stop()
	b.SetFit(true)
	g.WaitStatus("the stale replica to be named", func(s harness.Status) bool { return strings.Contains(s.Blocked, "b is not in sync") })
	g.Stays(harness.FailoverTimeout, "the stale replica runs no hook", func() bool { return len(g.Hooks().On(b)) == 0 })

	a.Start()
	if active := g.WaitSteady(); active != a {
		t.Fatalf("%s is active", active)
	}
	catchUp, _ = g.Gate() // or b might rightly add a again, which is a fit standby until it has stopped
	b.SetHook(harness.BecomeClustered, catchUp)
	a.Stop()
	g.WaitActive(b)
	wantInSync("after the takeover", "b")
}
