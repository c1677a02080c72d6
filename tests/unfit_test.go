package tests

import (
	"os"
	"strings"
	"testing"

	"baton/tests/harness"
)

func TestUnfitActiveIsKeptUntilAFitNodeCanTakeOver(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Settings: harness.Settings{"when_all_unfit": "keep"}})
	b.SetFitness(false, true)
	g.WaitStatus("b to be unfit", func(s harness.Status) bool { return !s.Member(b).FitActive })
	wantRoleKept(t, g, harness.HealthDeadman, func() {
		a.SetFitness(false, true)
		g.WaitStatus("a to say why it stays", func(s harness.Status) bool { return strings.Contains(s.Member(a).Note, "when_all_unfit: keep") })
	})
	b.SetFitness(true, true)
	g.WaitActive(b)
}

func TestUnfitNodeRisesOnlyAfterPassesInARow(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Settings: harness.Settings{"health.rise": 3}})
	a := g.Node("a")
	// Every third run fails, until the file is there.
	useCheckScript(a, `echo >>runs; test -e steady || test $(($(wc -l <runs) % 3)) != 0`)
	g.Start()
	g.Wait("three rounds of checks", func() bool { return len(nodeFile(a, "runs")) >= 9 })
	if ran := g.Hooks().Of(harness.BecomeActive); len(ran) > 0 {
		t.Fatalf("two passes in a row were enough: %v", ran)
	}
	g.Must(os.WriteFile(a.Path("steady"), nil, 0o644))
	g.WaitActive(a)
}
