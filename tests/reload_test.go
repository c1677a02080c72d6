package tests

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

const (
	reloadDone   = "reloaded the settings"
	reloadFailed = "the old settings stay"
)

// hangUp sends SIGHUP, and returns what the node logs up to the given outcome.
func hangUp(g *harness.Group, n *harness.Node, outcome string) string {
	mark := len(n.Log())
	n.Signal(syscall.SIGHUP)
	g.Wait(n.Name+" to log "+outcome, func() bool { return strings.Contains(n.Log()[mark:], outcome) })
	return n.Log()[mark:]
}

func TestReloadAppliesNewSettingsWithNoFailover(t *testing.T) {
	t.Parallel()
	g, a, _ := groupLedByA(t, harness.Options{})
	c := g.Node("c")
	term := g.Status().Term
	wantUnnoticed(t, g, harness.LeaseTTL, func() {
		g.Set(harness.Settings{"failover_timeout": "3s", "lease_ttl": "4s", "health.interval": "200ms"})
		useCheckScript(a, "true")
		a.Set(harness.Settings{"hooks.become_standby_from_active": "touch new-hook; " + strings.Join(a.HookCommand(harness.BecomeStandby), " ")})
		c.Set(harness.Settings{"priority": 5})
		for _, n := range g.Nodes {
			wantPhrases(t, hangUp(g, n, reloadDone), "lease_ttl")
		}
		a.SetFit(false) // the old check, which counts no more
	})
	if got := storedTerm(g); got.Number != term || got.Timings.LeaseTTL != harness.LeaseTTL {
		t.Errorf("the running term changed: %+v", got)
	}

	// The guard demotes, so it too must have the new hook.
	a.Kill(harness.Supervisor)
	if got := g.WaitSuccessor(a); got != c {
		t.Errorf("%s won, though c has the higher priority now", got)
	}
	g.WaitHook(a, harness.BecomeStandby, 1)
	if _, err := os.Stat(a.Path("new-hook")); err != nil {
		t.Errorf("the old demotion hook ran: %v", err)
	}
	if got := storedTerm(g).Timings; got.LeaseTTL != 4*time.Second || got.FailoverTimeout != 3*time.Second {
		t.Errorf("the next term has the timings %+v", got)
	}

	useCheckScript(c, "false")
	hangUp(g, c, reloadDone)
	g.WaitSuccessor(c)
}

func TestReloadKeepsTheOldSettingsWhenItMust(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2})
	g.Must(os.WriteFile(a.Path("demote.sh"), []byte("#!/bin/sh\n"), 0o644))
	wantUnnoticed(t, g, harness.LeaseTTL, func() {
		a.Set(harness.Settings{"vip.interface": lab.ServiceLink, "node": "z", "priority": 3})
		wantPhrases(t, hangUp(g, a, reloadDone), "need a restart", "node, vip.interface", "priority")

		// Each bad file also has a check that would cost a its role.
		a.Set(harness.Settings{"health.active": "false", "lease_tll": "5s"})
		wantPhrases(t, hangUp(g, a, reloadFailed), a.ConfigFile, "lease_tll", "lease_ttl")
		a.Set(harness.Settings{"lease_tll": nil, "hooks.become_standby_from_active": "./demote.sh"})
		wantPhrases(t, hangUp(g, a, reloadFailed), "demote.sh", "chmod")
		g.Must(os.Truncate(a.ConfigFile, 0))
		wantPhrases(t, hangUp(g, a, reloadFailed), a.ConfigFile, "empty")
		g.Must(os.Remove(a.ConfigFile))
		wantPhrases(t, hangUp(g, a, reloadFailed), a.ConfigFile)
	})
	a.Stop()
	g.WaitActive(b)
	wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active", "a:become_standby_from_active", "b:become_active")
}
