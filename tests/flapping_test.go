//go:build long || system

package tests

import (
	"testing"
	"time"

	"baton/internal/record"
	"baton/tests/harness"
)

func TestFlappingSlowsDownAndTriesEveryNode(t *testing.T) {
	t.Parallel()
	const deadman = time.Second
	g, _, _ := groupLedByA(t, harness.Options{
		Settings:     harness.Settings{"health.deadman": deadman, "priority": 1},
		NodeSettings: map[string]harness.Settings{"c": {"priority": 0}},
	})
	for i, least := range []time.Duration{0, 0, 2 * time.Second, 4 * time.Second} {
		flaps := i + 1
		holder := g.Node(g.WaitHook(nil, harness.BecomeActive, flaps).Node)
		time.Sleep(2 * deadman) // with the deadman that follows, a good start: max_relocate would not count it
		holder.SetFit(false)
		demotion := g.WaitHook(nil, harness.BecomeStandby, flaps)
		holder.SetFit(true)
		next := g.WaitHookBegin(nil, harness.BecomeActive, flaps+1)
		if rest := next.Begin.Sub(demotion.End); rest < least {
			t.Errorf("the role moved %s after short term %d, want at least %s", rest, flaps, least)
		}
		if term := storedTerm(g); term.Flaps != flaps || term.Flapping() != (flaps >= record.FlapLimit) {
			t.Errorf("after %d short terms, the term counts %d", flaps, term.Flaps)
		}
	}
	waitStatusWarning(g, "flapping")
	if promotions := g.Hooks().Of(harness.BecomeActive); len(promotions.On(g.Node("c"))) == 0 {
		t.Errorf("c was never tried: %v", promotions)
	}
}

func TestFlappingDoesNotCountPlannedMoves(t *testing.T) {
	t.Parallel()
	g, _, _ := groupLedByA(t, harness.Options{Nodes: 2})
	for range record.FlapLimit {
		g.MustRun("switchover")
		g.WaitSteady()
	}
	if flaps := storedTerm(g).Flaps; flaps != 0 {
		t.Errorf("the term counts %d flaps", flaps)
	}
}
