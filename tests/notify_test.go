//go:build long || system

package tests

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"baton/tests/harness"
)

// noteState is a notify hook that then runs the node's script "then", if it has one.
const noteState = `echo "$BATON_STATE" >>states; echo "$BATON_HOOK $BATON_STATE $BATON_ROLE $BATON_TERM $BATON_ACTIVE" >last; [ ! -e then ] || . ./then`

func notifyingGroup(t *testing.T, nodes int) (g *harness.Group, a *harness.Node) {
	settings := harness.RoomyTimings()
	settings["hooks.notify"] = map[string]string{"run": noteState, "timeout": "5m"}
	g = harness.New(t, harness.Options{Nodes: nodes, Manual: true, Settings: settings})
	return g, g.Node("a")
}

// wantStates waits until the node has been told just these, beyond those that an earlier call has seen.
func wantStates(t *testing.T, g *harness.Group, n *harness.Node, seen *[]string, more ...string) {
	t.Helper()
	*seen = append(*seen, more...)
	var got []string
	g.Wait(n.Name+" to be told of "+strings.Join(*seen, " "), func() bool {
		got = strings.Fields(nodeFile(n, "states"))
		return len(got) >= len(*seen)
	})
	if !slices.Equal(got, *seen) {
		t.Fatalf("%s was told of %v, want %v", n, got, *seen)
	}
}

func TestNotifyIsToldOfEveryChange(t *testing.T) {
	t.Parallel()
	g, a := notifyingGroup(t, 2)
	b := g.Node("b")
	b.Script("then", "exit 3")
	g.StartWithActive(a)
	var ofA, ofB []string
	wantStates(t, g, a, &ofA, "standby", "active")
	wantStates(t, g, b, &ofB, "standby")
	g.Wait("the variables", func() bool { return strings.TrimSpace(nodeFile(a, "last")) == "notify active active 1 a" })
	g.WaitLog(b, "notify failed for standby, which changes nothing")

	g.MustRun("switchover")
	wantStates(t, g, a, &ofA, "standby")
	wantStates(t, g, b, &ofB, "active")

	b.SetFit(false)
	wantStates(t, g, b, &ofB, "unfit")
	wantStates(t, g, a, &ofA, "active")
	b.SetFit(true)
	wantStates(t, g, b, &ofB, "standby")
	b.Unplug()
	wantStates(t, g, b, &ofB, "unfit")
	b.Stop()
	wantStates(t, g, b, &ofB, "stopped")

	// The role does not change across a paused restart.
	g.MustRun("pause")
	a.Stop()
	startAndResume(g, a)
	a.Stop()
	wantStates(t, g, a, &ofA, "stopped")
}

func TestNotifyIsToldOfTheGuardsDemotions(t *testing.T) {
	t.Parallel()
	g, a := notifyingGroup(t, 1)
	g.StartWithActive(a)
	var seen []string
	wantStates(t, g, a, &seen, "standby", "active")
	a.Freeze(harness.Supervisor)
	wantStates(t, g, a, &seen, "unfit")
	if a.Holds() || len(g.Hooks().Of(harness.BecomeStandby)) != 1 {
		t.Errorf("it was told before the demotion: %v", g.Hooks().Names())
	}
	a.Thaw(harness.Supervisor)
	g.Wait("a to be told that it is active again", func() bool { return strings.HasSuffix(strings.TrimSpace(nodeFile(a, "states")), "standby\nactive") })
	seen = strings.Fields(nodeFile(a, "states"))
	a.Signal(syscall.SIGKILL)
	wantStates(t, g, a, &seen, "stopped")
}

func TestHungNotifyHoldsNothingUpAndKeepsItsOrder(t *testing.T) {
	t.Parallel()
	g, a := notifyingGroup(t, 1)
	hang, release := g.Gate()
	a.Script("then", hang)
	g.StartWithActive(a)
	var seen []string
	wantStates(t, g, a, &seen, "standby")

	// The run that a dead guard leaves is killed, and repeated.
	a.Kill(harness.Guard)
	wantStates(t, g, a, &seen, "standby")

	a.Stop()
	a.Start()
	g.WaitActive(a)
	wantStates(t, g, a, &seen)
	release()
	wantStates(t, g, a, &seen, "active", "stopped", "standby", "active")
	g.Wait("the first baton's guard to end", func() bool { return len(a.PIDs(harness.Guard)) == 1 })
}
