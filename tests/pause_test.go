package tests

import (
	"strconv"
	"testing"
	"time"

	"baton/tests/harness"
)

func waitNoProcesses(g *harness.Group, nodes ...*harness.Node) {
	for _, n := range nodes {
		g.Wait("every process on "+n.Name+" to end", func() bool { return len(n.PIDs()) == 0 })
	}
}

func TestPauseOutlivesEveryBatonProcess(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*harness.Node){
		"all killed":        func(n *harness.Node) { n.Kill() },
		"supervisor killed": func(n *harness.Node) { n.Kill(harness.Supervisor) },
		"stopped":           (*harness.Node).Stop,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, a, _ := groupLedByA(t, harness.Options{Addresses: dualStack()})
			wantUnnoticed(t, g, harness.LeaseTTL, func() {
				g.MustRun("pause")
				for _, n := range g.Nodes {
					end(n)
				}
				waitNoProcesses(g, g.Nodes...)
				g.Stays(harness.LeaseTTL+time.Second, "a keeps the addresses with no baton anywhere", a.Holds)
				// The standbys come back first, and find the lock gone for longer than any rule asks.
				for _, n := range g.Others(a) {
					n.Start()
				}
				g.Stays(pastEveryTimer, "a keeps the addresses", a.Holds)
				a.Start()
				g.WaitStatus("a to be back", func(s harness.Status) bool { return s.Member(a).FitActive })
				g.MustRun("resume")
				g.WaitSteady()
			})

			// Only the guard can demote a service whose supervisor is frozen.
			a.Freeze(harness.Supervisor)
			g.WaitHook(a, harness.BecomeStandby, 1)
			g.WaitSuccessor(a)
			a.Thaw()
		})
	}
}

func TestPauseHoldsThroughFaultsAndResumeRestoresTheLifetime(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2})
	wantUnnoticed(t, g, 0, func() {
		g.MustRun("pause")
		g.MustRun("pause")
		wantPhrases(t, g.MustRun("status"), "baton resume")
		wantRefused(t, g, []string{"switchover"}, "baton resume")
		a.SetFit(false)
		a.Kill(harness.Guard)
		g.Wait("a new guard", func() bool { return len(a.PIDs(harness.Guard)) == 1 })
		a.Freeze(harness.Supervisor)
		g.Stays(pastEveryTimer, "a keeps the address", a.Holds)
		a.Thaw()
		g.WaitStatus("a to be unfit", func(s harness.Status) bool { m := s.Member(a); return m.Node != "" && !m.FitActive })
		a.SetFit(true)
		g.WaitStatus("a to be fit", func(s harness.Status) bool { return s.Member(a).FitActive })
		g.MustRun("resume")
		g.MustRun("resume")
		g.WaitSteady()
	})
	a.Freeze()
	a.Kill()
	g.WaitReleased(a)
	g.WaitActive(b)
}

func TestPauseWithADeadHolderWaitsForTheOperator(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2})
	g.MustRun("pause")
	a.PowerOff()
	g.Background(g.Operator, g.Command("resume"), b.Path("resume.log"))
	g.Stays(pastEveryTimer, "b runs no hook", func() bool { return len(g.Hooks().On(b)) == 0 })
	wantPhrases(t, g.MustRun("status"), "baton fence a --confirm")
	g.MustRun("fence", "a", "--confirm")
	g.WaitActive(b)
}

func TestResumeHandsTheNewTermToEveryHook(t *testing.T) {
	t.Parallel()
	g, a, _ := groupLedByA(t, harness.Options{Nodes: 2, HooksOnly: true})
	g.MustRun("pause")
	g.MustRun("resume")
	term := strconv.FormatUint(g.Status().Term, 10)
	// The retry of a demotion runs when the term is already over.
	a.SetHook(harness.BecomeStandby, "exit 3")
	a.SetFit(false)
	for nth := 1; nth <= 2; nth++ {
		if got := g.WaitHook(a, harness.BecomeStandby, nth).Env["BATON_TERM"]; got != term {
			t.Errorf("demotion %d was told term %s, want %s", nth, got, term)
		}
	}
}
