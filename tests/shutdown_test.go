//go:build long || system

package tests

import (
	"os"
	"syscall"
	"testing"

	"baton/tests/harness"
)

func TestShutdownFailoverNeedsNoSuccessor(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Settings: harness.Settings{"on_shutdown": "failover"}})
	b.SetFit(false)
	g.WaitSteady()
	a.Stop()
	g.WaitReleased(a)
	b.SetFit(true)
	g.WaitActive(b)
	wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active", "a:become_standby_from_active", "b:become_active")
}

func TestShutdownMigrateWaitsForASuccessorOrASecondSignal(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Settings: harness.Settings{"on_shutdown": "migrate"}})
	askToStop := func(n *harness.Node) {
		t.Helper()
		wantRoleKept(t, g, harness.LeaseTTL, func() {
			n.Signal(syscall.SIGTERM)
			g.WaitLog(n, "signal again")
		})
	}
	wantGone := func(n *harness.Node) {
		t.Helper()
		if code := n.WaitExit(); code != 0 || n.Holds() {
			t.Fatalf("%s exited with %d; it holds the address: %t", n, code, n.Holds())
		}
	}
	b.SetFit(false)
	g.WaitSteady()
	askToStop(a)
	b.SetFit(true)
	wantGone(a)
	g.WaitActive(b)

	// A standby has nothing to wait for.
	a.Start()
	g.WaitSteady()
	a.Stop()

	askToStop(b)
	b.Signal(syscall.SIGINT)
	wantGone(b)
	wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active", "a:become_standby_from_active", "b:become_active", "b:become_standby_from_active")
}

func TestShutdownFreezeKeepsTheRoleForTheNextInstance(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Settings: harness.Settings{"on_shutdown": "freeze"}})
	wantUnnoticed(t, g, 0, func() {
		a.Stop()
		waitNoProcesses(g, a)
		g.Stays(pastEveryTimer, "a keeps the address", a.Holds)
		a.Start()
		g.Wait("the term to thaw", func() bool { return !storedTerm(g).Frozen })
		g.WaitSteady()
	})
	a.PowerOff()
	g.WaitActive(b)
}

func TestShutdownFreezeThenARebootPromotesAgain(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{
		Nodes: 2, Settings: harness.Settings{"on_shutdown": "freeze"}, NodeSettings: map[string]harness.Settings{"b": {"priority": 5}},
	})
	a.Stop()
	a.PowerOff()
	g.Stays(pastEveryTimer, "b runs no hook", func() bool { return len(g.Hooks().On(b)) == 0 })
	wantPhrases(t, g.MustRun("status"), "baton fence a --confirm")
	a.PowerOn()
	a.Start()
	g.WaitSteady()
	wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active", "a:become_active")
}

func TestShutdownConditionalFreezesOnlyOnAReboot(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.Settings{"on_shutdown": "conditional"}})
	for _, n := range g.Nodes {
		n.Env = []string{"PATH=" + n.Dir + ":" + os.Getenv("PATH")}
	}
	g.Start()
	for _, way := range []struct {
		systemctl, runlevel string
		freezes             bool
	}{
		{"echo '812 reboot.target start waiting'", "echo N 3", true},
		{"exit 1", "echo 3 6", true},
		{"true", "echo 3 0", false},
		{"exit 1", "echo unknown; exit 1", false},
	} {
		n := g.WaitSteady()
		n.Script("systemctl", way.systemctl)
		n.Script("runlevel", way.runlevel)
		mark := len(g.Hooks())
		n.Stop()
		if n.Holds() != way.freezes {
			t.Fatalf("with %+v, the address stayed: %t", way, n.Holds())
		}
		var want []string
		if !way.freezes {
			want = []string{n.Name + ":become_standby_from_active", g.WaitSuccessor(n).Name + ":become_active"}
		}
		n.Start()
		g.Wait("the term to thaw", func() bool { return !storedTerm(g).Frozen })
		g.WaitSteady()
		wantHookOrder(t, roleChanges(g.Hooks()[mark:]), want...)
	}
}
