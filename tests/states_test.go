//go:build long || system

package tests

import (
	"os"
	"strconv"
	"testing"
	"time"

	"baton/tests/harness"
)

func wantResting(t *testing.T, g *harness.Group, state, wayOut string) {
	t.Helper()
	s := g.Status()
	if s.State != state || s.Active != "" || len(g.History().Holders(g.Addresses[0])) > 0 {
		t.Fatalf("want state %s and no holder, got %v and %s", state, g.History().Moves(), s)
	}
	wantPhrases(t, s.Blocked, wayOut)
}

func TestStatesStoppedAndDisabledDemoteUntilStarted(t *testing.T) {
	t.Parallel()
	g, _, _ := groupLedByA(t, harness.Options{Nodes: 2})
	for _, state := range []string{"stopped", "disabled"} {
		active, mark := g.WaitSteady(), len(g.Hooks())
		g.MustRun("set", state)
		wantResting(t, g, state, "baton set started")
		g.Undisturbed(harness.FailoverTimeout, func() { wantRefused(t, g, []string{"switchover"}, "baton set started") })
		g.MustRun("set", "started")
		next := g.Node(g.Status().Active)
		wantHookOrder(t, roleChanges(g.Hooks()[mark:]), active.Name+":become_standby_from_active", next.Name+":become_active")
	}
}

// requestStateOverADeadActive powers a off and sets the state, while b is unfit and so cannot take over first.
func requestStateOverADeadActive(t *testing.T, state string) (g *harness.Group, b *harness.Node) {
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2})
	b.SetFitness(false, true)
	g.WaitSteady()
	a.PowerOff()
	g.Background(g.Operator, g.Command("set", state), b.Path("set.log"))
	g.WaitStatus("the state", func(s harness.Status) bool { return s.State == state })
	b.SetFit(true)
	return g, b
}

func TestStateStoppedStillFencesAFailedNode(t *testing.T) {
	t.Parallel()
	g, b := requestStateOverADeadActive(t, "stopped")
	if target := g.WaitHook(b, harness.TriggerFence, 1).Env["BATON_FENCE_TARGET"]; target != "a" {
		t.Errorf("%q was fenced", target)
	}
	g.Wait("a to be proven stopped", func() bool { term := storedTerm(g); return !term.IsHeld() && len(term.Unproven) == 0 })
	wantResting(t, g, "stopped", "baton set started")
	g.MustRun("set", "started")
	wantServingNow(t, g, b)
	wantHookOrder(t, roleChanges(g.Hooks().On(b)), "b:trigger_fence", "b:become_active")
}

func TestStateDisabledFencesNobodyUntilStarted(t *testing.T) {
	t.Parallel()
	g, b := requestStateOverADeadActive(t, "disabled")
	g.Stays(pastEveryTimer, "b runs no hook", func() bool { return len(g.Hooks().On(b)) == 0 })
	g.MustRun("set", "started")
	wantServingNow(t, g, b)
	wantHookOrder(t, roleChanges(g.Hooks().On(b)), "b:trigger_fence", "b:become_active")
}

func TestStateIgnoredLeavesServiceAndAddressAlone(t *testing.T) {
	t.Parallel()
	g, a, _ := groupLedByA(t, harness.Options{Nodes: 2})
	mark := len(g.Hooks())
	g.Undisturbed(pastEveryTimer, func() {
		g.MustRun("set", "ignored")
		a.SetFit(false)
		wantRefused(t, g, []string{"switchover"}, "ignored", "baton set started")
	})
	g.Must(a.Host.DeleteAddress(g.Addresses[0]))
	g.Stays(2*time.Second, "the address stays as the operator left it", func() bool { return !a.Holds() })

	a.SetFit(true)
	g.WaitStatus("a to be fit", func(s harness.Status) bool { return s.Member(a).FitActive })
	g.MustRun("set", "started")
	g.WaitActive(a)
	g.WaitSteady()
	wantHookOrder(t, g.Hooks()[mark:])
}

func TestRestartInPlaceKeepsTheTermAndThenMoves(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.Settings{"max_restart": 2}})
	a, b := g.Node("a"), g.Node("b")
	useCheckScript(a, "test ! -e broken")
	a.Set(harness.Settings{"hooks.restart": a.HookCommand(harness.Restart)})
	a.SetHook(harness.Restart, "rm broken")
	g.StartWithActive(a)
	term := g.Status().Term
	wantRoleKept(t, g, 0, func() {
		g.Must(os.WriteFile(a.Path("broken"), nil, 0o644))
		if got := g.WaitHook(a, harness.Restart, 1).Env["BATON_TERM"]; got != strconv.FormatUint(term, 10) {
			t.Errorf("restart ran in term %s, want %d", got, term)
		}
		g.WaitStatus("a to be fit", func(s harness.Status) bool { return s.Member(a).FitActive })
	})
	// Staying fit for two deadmans is a good start, which gives every try back.
	wantRoleKept(t, g, 3*harness.HealthDeadman, func() {})

	mark := len(g.Hooks())
	a.SetHook(harness.Restart, "")
	g.Must(os.WriteFile(a.Path("broken"), nil, 0o644))
	g.WaitActive(b)
	wantHookOrder(t, g.Hooks()[mark:].Of(harness.Restart, harness.BecomeStandby, harness.BecomeActive, harness.TriggerFence),
		"a:restart", "a:restart", "a:become_standby_from_active", "b:become_active")
}

func TestStateErrorIsClearedOnlyByDisabled(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.Settings{"max_relocate": 2}})
	g.SetHook(harness.BecomeActive, "echo the licence has run out >&2; exit 3")
	g.Start()
	s := g.WaitStatus("the error state", func(s harness.Status) bool { return s.State == "error" })
	wantPhrases(t, s.Blocked, "max_relocate", "the licence has run out")
	if tries := g.Hooks().Of(harness.BecomeActive); len(tries) != 3 {
		t.Errorf("want a start and two moves, got %v", tries)
	}

	g.SetHook(harness.BecomeActive, "")
	g.Undisturbed(harness.LeaseTTL, func() {
		for _, args := range [][]string{{"set", "started"}, {"set", "stopped"}, {"set", "ignored"}, {"switchover"}} {
			wantRefused(t, g, args, "baton set disabled")
		}
		for _, n := range g.Nodes {
			n.Stop()
			n.Start()
		}
	})
	wantResting(t, g, "error", "baton set disabled")
	g.MustRun("set", "disabled")
	wantResting(t, g, "disabled", "baton set started")
	g.MustRun("set", "started")
	g.WaitSteady()
}

func TestANodeThatKeepsFailingBacksOffFurther(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, HooksOnly: true})
	g.SetHook(harness.BecomeActive, "exit 3")
	g.Start()
	for i, least := range []time.Duration{time.Second, 2 * time.Second, 4 * time.Second} {
		failed, next := g.WaitHook(nil, harness.BecomeActive, i+1), g.WaitHookBegin(nil, harness.BecomeActive, i+2)
		if rest := next.Begin.Sub(failed.End); rest < least {
			t.Errorf("it rested %s after failure %d, want at least %s", rest, i+1, least)
		}
	}
}
