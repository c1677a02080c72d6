//go:build long || system

package tests

import (
	"testing"
	"time"

	"baton/internal/record"
	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func TestChangedClusterHookEarnsTheInSyncSetAgain(t *testing.T) {
	eachWayToChange(t, func(t *testing.T, change wayToChange) {
		g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Settings: harness.Settings{"takeover": "in_sync", "hooks.timeout": "1m"}})
		catchUp, caughtUp := g.Gate()
		a.SetHook(harness.BecomeClustered, catchUp)
		change(g, a, harness.Settings{"hooks.become_clustered.run": editedHook(a, harness.BecomeClustered)})
		g.WaitHookBegin(a, harness.BecomeClustered, 2)
		wantInSyncSet(t, g, "while the changed hook runs", "a")
		caughtUp()
		waitInSyncSet(g, "a", "b")
		wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active")
		a.PowerOff()
		g.WaitActive(b)
	})
}

func TestChangedClusterHookThatFailsPromotesNobody(t *testing.T) {
	eachWayToChange(t, func(t *testing.T, change wayToChange) {
		g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Settings: harness.Settings{"hooks.become_clustered": nil}})
		wantInSyncSet(t, g, "with no hook", "a", "b")
		a.SetHook(harness.BecomeClustered, "exit 1")
		changeByReload(g, b, harness.Settings{"takeover": "in_sync", "hooks.become_clustered.run": b.HookCommand(harness.BecomeClustered)})
		change(g, a, harness.Settings{"takeover": "in_sync", "hooks.become_clustered.run": a.HookCommand(harness.BecomeClustered)})
		g.WaitHook(a, harness.BecomeClustered, 1)
		a.PowerOff()
		wantNeverPromoted(g, b)
	})
}

const slowDemotionTimeout = 6 * time.Second

// groupWithQuickDemotion has no fence, so only fence.wait keeps b from being promoted while a demotes.
// Under the settings that it returns, a's demotion outlasts the old wait, and leaves the file "slow".
func groupWithQuickDemotion(t *testing.T) (g *harness.Group, a, b *harness.Node, slower harness.Settings) {
	const key = "hooks.become_standby_from_active"
	g, a, b = groupLedByA(t, harness.Options{TimingOnlyFencing: true, Settings: harness.Settings{key + ".timeout": "1s", "priority": 1},
		NodeSettings: map[string]harness.Settings{"b": {"priority": 2}}})
	a.SetHook(harness.BecomeStandby, `if [ "$2" = edited ]; then echo yes >slow; sleep 3; fi`)
	return g, a, b, harness.Settings{key + ".run": editedHook(a, harness.BecomeStandby), key + ".timeout": slowDemotionTimeout}
}

func waitLongerFenceWait(g *harness.Group) {
	waitStoredTerm(g, "the term to have the longer wait", func(term record.Term) bool { return term.Fencing.Wait >= slowDemotionTimeout })
}

func wantDemotedFirst(t *testing.T, g *harness.Group, old *harness.Node) {
	t.Helper()
	promotion := g.WaitHookBegin(nil, harness.BecomeActive, 2)
	demotion := g.WaitHook(old, harness.BecomeStandby, 1)
	if !demotion.OK() || demotion.EndSeq > promotion.BeginSeq {
		t.Errorf("%s was promoted before %s had demoted", promotion.Node, old)
	}
}

func TestChangedDemotionIsWaitedFor(t *testing.T) {
	eachWayToChange(t, func(t *testing.T, change wayToChange) {
		g, a, _, slower := groupWithQuickDemotion(t)
		g.Undisturbed(0, func() {
			change(g, a, slower)
			waitLongerFenceWait(g)
			g.WaitSteady()
		})
		a.Cut()
		wantDemotedFirst(t, g, a)
		if nodeFile(a, "slow") == "" {
			t.Error("the old demotion hook ran")
		}
	})
}

func TestChangedDemotionWaitsForEtcd(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*harness.Node){
		"cut off":           (*harness.Node).Cut,
		"supervisor killed": func(n *harness.Node) { n.Cut(); n.Kill(harness.Supervisor) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, a, _, slower := groupWithQuickDemotion(t)
			g.Block(lab.Between(a.Host, g.Etcd.Members[0].Host)...)
			changeByReload(g, a, slower)
			end(a)
			wantDemotedFirst(t, g, a)
			if nodeFile(a, "slow") != "" {
				t.Error("the slower hook ran, though the term has the shorter wait")
			}
		})
	}
	t.Run("etcd returns", func(t *testing.T) {
		t.Parallel()
		g, a, _, slower := groupWithQuickDemotion(t)
		g.Undisturbed(0, func() {
			g.StopEtcd()
			changeByReload(g, a, slower)
			g.StartEtcd()
			waitLongerFenceWait(g)
			g.WaitSteady()
		})
		g.MustRun("switchover")
		if nodeFile(a, "slow") == "" {
			t.Error("the old demotion hook ran")
		}
	})
}

func TestRemovedDemotionStillDemotesTheRunningService(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*harness.Node){
		"stopped":           (*harness.Node).Stop,
		"supervisor killed": func(n *harness.Node) { n.Kill(harness.Supervisor) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, a, b := groupLedByA(t, harness.Options{Nodes: 2})
			changeByReload(g, a, harness.Settings{"hooks.become_active": nil, "hooks.become_standby_from_active": nil})
			end(a)
			g.WaitActive(b)
			wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active", "a:become_standby_from_active", "b:become_active")
		})
	}
}

func TestShortenedDeadmanMovesNothing(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Settings: harness.Settings{"health.interval": "10m", "health.deadman": "20m"}})
	time.Sleep(harness.HealthDeadman) // the last pass is now older than the new deadman
	wantUnnoticed(t, g, harness.HealthDeadman+harness.ClusterDeadman, func() {
		for _, n := range g.Nodes {
			changeByReload(g, n, harness.Settings{"health.interval": harness.HealthInterval, "health.deadman": harness.HealthDeadman})
		}
	})
	a.SetFit(false)
	g.WaitActive(b)
}

func TestStaleNodeThatMayTakeOverStrandsNobody(t *testing.T) {
	t.Parallel()
	for name, bIsLate := range map[string]bool{"b is ready": false, "c tries first": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, a, b := groupLedByA(t, harness.Options{
				Settings:     harness.Settings{"takeover": "in_sync"},
				NodeSettings: map[string]harness.Settings{"c": {"takeover": "any", "priority": 9}},
			})
			c := g.Node("c")
			c.SetHook(harness.BecomeActive, "exit 1")
			c.SetFitness(true, false)
			b.SetFitness(!bIsLate, true)
			g.WaitSteady()
			wantInSyncSet(t, g, "with c behind", "a", "b")

			a.PowerOff()
			if bIsLate {
				g.WaitHook(c, harness.BecomeStandby, 1)
				b.SetFit(true)
			}
			g.WaitActive(b)
			if tries := g.Hooks().On(c).Of(harness.BecomeActive); !bIsLate && len(tries) > 0 {
				t.Error("the stale c was tried ahead of b, which is in sync")
			}
			waitStatusWarning(g, "takeover")
		})
	}
}
