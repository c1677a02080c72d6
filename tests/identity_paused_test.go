package tests

import (
	"os"
	"testing"

	"baton/tests/harness"
)

func TestPausedRestartRefusesWhatWouldAbandonTheTerm(t *testing.T) {
	t.Parallel()
	for name, opts := range map[string]harness.Options{"address": {Nodes: 2}, "hooks only": {Nodes: 2, HooksOnly: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, a, _ := groupLedByA(t, opts)
			g.MustRun("pause")
			a.Stop()
			g.Undisturbed(0, func() {
				for _, change := range []struct {
					key      string
					to, back any
					want     string
				}{
					{"node", "a.example.com", "a", "`node: a`"},
					{"service", "other", harness.Service, "`service: svc`"},
					{"etcd.prefix", "/other", nil, "`etcd.prefix: /baton`"},
					{"witness_only", true, nil, "`witness_only: false`"},
					{"hooks.become_standby_from_active", nil, a.HookCommand(harness.BecomeStandby), "put this hook back"},
				} {
					a.Set(harness.Settings{change.key: change.to})
					for range 2 { // the first refusal must not hide the cause from the second
						r := a.Run("run")
						if r.Code != 2 {
							t.Fatalf("with %s changed, want exit status 2 from %s", change.key, r)
						}
						wantPhrases(t, r.Stderr, change.want)
					}
					a.Set(harness.Settings{change.key: change.back})
				}
				a.Start()
				g.WaitStatus("a to be back", func(s harness.Status) bool { return s.Member(a).FitActive })
				g.MustRun("resume")
				g.WaitSteady()
			})
		})
	}
}

func TestPausedRestartWithoutRunDirKeepsTheTerm(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2})
	g.MustRun("pause")
	a.Stop()
	g.Must(os.RemoveAll(a.RunDir))
	wantNothingMoves := func() {
		a.Start()
		g.WaitStatus("a to be back", func(s harness.Status) bool { return s.Member(a).FitActive })
		g.MustRun("resume")
		g.WaitSteady()
	}
	g.Undisturbed(0, wantNothingMoves)
	wantPhrases(t, a.Log(), "run_dir has no record of these pinned addresses")

	a.Kill(harness.Supervisor)
	g.WaitActive(b)
	wantRuns(t, g, a, harness.BecomeStandby, 1)
}
