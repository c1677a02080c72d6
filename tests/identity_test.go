package tests

import (
	"testing"

	"baton/tests/harness"
)

func TestIdentityOfALiveNodeCannotBeTaken(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2})
	active := g.WaitSteady()
	term := g.Status().Term
	namesake := g.AddNode("namesake")
	g.Undisturbed(0, func() {
		namesake.Start("--node", active.Name)
		second := active.Run("run")
		if code := namesake.WaitExit(); code != 1 || second.Code != 1 {
			t.Errorf("the exit status is %d on another host and %d on the same, want 1", code, second.Code)
		}
		wantPhrases(t, second.Stderr, "duplicate node name", "already running here")
		wantPhrases(t, namesake.Log(), "duplicate node name", "--node")
	})
	if s := g.Status(); s.Active != active.Name || s.Term != term || len(s.Members) != 2 {
		t.Errorf("the group was disturbed: %s", s)
	}
}

func TestIdentitySurvivesSIGKILLAndBringsNoFence(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.RoomyTimings()})
	a, b := g.Node("a"), g.Node("b")
	b.SetFitness(false, true) // so that a succeeds itself
	g.StartWithActive(a)
	term := g.Status().Term

	a.Kill()
	a.Start()
	g.WaitStatus("a new term", func(s harness.Status) bool { return s.Active == "a" && s.Term > term })
	g.WaitSteady()
	if fences := g.Hooks().Of(harness.TriggerFence); len(fences) > 0 {
		t.Errorf("a node's own unclean term brought a fence: %v", fences)
	}
	g.WaitHook(a, harness.BecomeActive, 2)

	b.Kill()
	b.SetFit(true)
	b.Start()
	if active := g.WaitSteady(); active != a {
		t.Fatalf("a standby's restart moved the role to %s", active)
	}
	a.PowerOff()
	g.WaitActive(b)
	wantHookOrder(t, roleChanges(g.Hooks().On(b)), "b:trigger_fence", "b:become_active")
}
