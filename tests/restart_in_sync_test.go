//go:build long || system

package tests

import (
	"slices"
	"testing"
	"time"

	"baton/tests/harness"
)

// restartingPair is an in_sync group in which a has a restart hook. That runs until the test lets it end.
func restartingPair(t *testing.T, opts harness.Options) (g *harness.Group, a, b *harness.Node, endRestart func()) {
	opts.Nodes, opts.Manual = 2, true
	g = harness.New(t, opts)
	a, b = g.Node("a"), g.Node("b")
	g.Set(harness.Settings{"takeover": "in_sync", "hooks.timeout": "1m"})
	a.Set(harness.Settings{"hooks.restart": a.HookCommand(harness.Restart)})
	restart, endRestart := g.Gate()
	a.SetHook(harness.Restart, restart+"; test ! -e hopeless")
	g.StartWithActive(a)
	return g, a, b, endRestart
}

func beginRestart(t *testing.T, g *harness.Group, a *harness.Node) {
	t.Helper()
	a.SetFit(false)
	g.WaitHookBegin(a, harness.Restart, 1)
	if a.Holds() {
		t.Fatal("clients can reach the service while it restarts, and b is in sync")
	}
	wantInSyncSet(t, g, "during the restart", "a", "b")
}

func TestRestartKeepsClientsAwayUntilTheStandbysFollowAgain(t *testing.T) {
	t.Parallel()
	g, a, _, endRestart := restartingPair(t, harness.Options{})
	catchUp, caughtUp := g.Gate()
	a.SetHook(harness.BecomeClustered, catchUp)
	term, sniffer := termReader(g), g.Sniff()
	beginRestart(t, g, a)
	a.SetFit(true)
	endRestart()
	g.WaitHookBegin(a, harness.BecomeClustered, 2)
	g.Stays(time.Second, "no client reaches a while b counts as in sync", func() bool {
		return !a.Holds() || slices.Equal(term().InSync, []string{"a"})
	})
	since := time.Now()
	caughtUp()
	g.WaitSteady()
	waitAnnounced(g, sniffer, a, since)
	wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active")
}

func TestRestartThatLosesTheModePromotesNoStaleReplica(t *testing.T) {
	t.Parallel()
	g, a, b, endRestart := restartingPair(t, harness.Options{})
	a.SetHook(harness.BecomeClustered, "exit 1")
	beginRestart(t, g, a)
	a.SetFit(true)
	endRestart()
	g.WaitHolder(a)
	wantInSyncSet(t, g, "once clients reach a again", "a")
	a.PowerOff()
	wantNeverPromoted(g, b)
}

func TestRestartThatFailsLeavesTheStandbyItsRight(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(a *harness.Node, endRestart func()){
		"the hook fails":          func(a *harness.Node, endRestart func()) { a.Script("hopeless", ""); endRestart() },
		"the service stays unfit": func(_ *harness.Node, endRestart func()) { endRestart() },
		"the host dies":           func(a *harness.Node, _ func()) { a.PowerOff() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, a, b, endRestart := restartingPair(t, harness.Options{})
			beginRestart(t, g, a)
			fail(a, endRestart)
			g.WaitActive(b)
			wantOneMove(t, g, a, b)
		})
	}
}

func TestRestartThatCannotKeepClientsAway(t *testing.T) {
	t.Parallel()
	for name, opts := range map[string]harness.Options{
		"no address":      {HooksOnly: true},
		"vip.before_hook": {Settings: harness.Settings{"vip.before_hook": true}},
	} {
		t.Run(name+" gives way to a failover", func(t *testing.T) {
			t.Parallel()
			g, a, b, endRestart := restartingPair(t, opts)
			endRestart()
			a.SetFit(false)
			g.WaitActive(b)
			wantHookOrder(t, g.Hooks().Of(harness.Restart))
		})
		t.Run(name+" shrinks the set if nobody can take over", func(t *testing.T) {
			t.Parallel()
			g, a, b, endRestart := restartingPair(t, opts)
			b.SetFitness(false, true)
			g.WaitSteady()
			a.SetFit(false)
			g.WaitHookBegin(a, harness.Restart, 1)
			wantInSyncSet(t, g, "during the restart", "a")
			a.SetFit(true)
			endRestart()
			g.WaitSteady()
			wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active")
			if moves := g.History().Moves(); slices.Contains(moves, "-a") {
				t.Errorf("the address that the service binds came off: %v", moves)
			}
		})
	}
}
