//go:build long || system

package tests

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"baton/internal/record"
	"baton/tests/harness"
)

// A wayToChange puts changed settings in force on the active node.
type wayToChange func(*harness.Group, *harness.Node, harness.Settings)

func changeByReload(g *harness.Group, n *harness.Node, changes harness.Settings) {
	n.Set(changes)
	hangUp(g, n, reloadDone)
}

func changeByPausedRestart(g *harness.Group, n *harness.Node, changes harness.Settings) {
	g.MustRun("pause")
	n.Set(changes)
	n.Stop()
	startAndResume(g, n)
}

func changeByPausedReload(g *harness.Group, n *harness.Node, changes harness.Settings) {
	g.MustRun("pause")
	changeByReload(g, n, changes)
	g.MustRun("resume")
}

func startAndResume(g *harness.Group, n *harness.Node) {
	n.Start()
	g.WaitStatus(n.Name+" to be back", func(s harness.Status) bool { return s.Member(n).FitActive })
	g.MustRun("resume")
}

func eachWayToChange(t *testing.T, test func(*testing.T, wayToChange)) {
	t.Parallel()
	for name, change := range map[string]wayToChange{"reload": changeByReload, "paused reload": changeByPausedReload, "paused restart": changeByPausedRestart} {
		t.Run(name, func(t *testing.T) { t.Parallel(); test(t, change) })
	}
}

// editedHook is a recorded hook under another command line. Its script sees the word "edited" as $2.
func editedHook(n *harness.Node, hook harness.Hook) []string {
	return append(n.HookCommand(hook), "edited")
}

// termReader is storedTerm over one connection, for polling.
func termReader(g *harness.Group) func() record.Term {
	client := g.EtcdClient()
	return func() (term record.Term) {
		response, err := client.Get(g.Context(), harness.Key("term"))
		g.Must(err)
		for _, kv := range response.Kvs {
			g.Must(json.Unmarshal(kv.Value, &term))
		}
		return term
	}
}

func waitStoredTerm(g *harness.Group, what string, holds func(record.Term) bool) (term record.Term) {
	read := termReader(g)
	g.Wait(what, func() bool { term = read(); return holds(term) })
	return term
}

func waitInSyncSet(g *harness.Group, want ...string) {
	waitStoredTerm(g, "the in-sync set to be "+strings.Join(want, " "), func(term record.Term) bool { return slices.Equal(term.InSync, want) })
}

func wantInSyncSet(t *testing.T, g *harness.Group, when string, want ...string) {
	t.Helper()
	if got := storedTerm(g).InSync; !slices.Equal(got, want) {
		t.Fatalf("%s, the in-sync set is %v, want %v", when, got, want)
	}
}

// wantNeverPromoted is for a replica that is stale when the active node dies.
func wantNeverPromoted(g *harness.Group, stale *harness.Node) {
	g.WaitStatus("the stale replica to be named", func(s harness.Status) bool { return strings.Contains(s.Blocked, "not in sync") })
	g.Stays(harness.FailoverTimeout, "the stale replica runs no hook", func() bool { return len(g.Hooks().On(stale)) == 0 })
}

func TestChangedWatchdogThatIsNotThereYetMovesNothing(t *testing.T) {
	t.Parallel()
	g, a, _ := groupLedByA(t, harness.Options{Nodes: 2})
	g.Undisturbed(0, func() {
		g.MustRun("pause")
		a.Stop()
		a.Set(harness.Settings{"fence.watchdog.device": a.Path("no-such-device")})
		g.Background(g.Operator, g.Command("resume"), a.Path("resume.log"))
		g.WaitStatus("the pause to be over", func(s harness.Status) bool { return !s.Paused })
		a.Start()
		g.WaitStatus("the device to be named", func(s harness.Status) bool { return strings.Contains(string(s.Raw), "no-such-device") })
		g.Stays(pastEveryTimer, "a keeps the address", a.Holds)
	})
	if watchdog := storedTerm(g).Fencing.Watchdog; watchdog != 0 {
		t.Errorf("the term promises a reset within %s", watchdog)
	}
}

func TestChangedNeedsCountAgainstTheNode(t *testing.T) {
	eachWayToChange(t, func(t *testing.T, change wayToChange) {
		g, a, _ := groupLedByA(t, harness.Options{Nodes: 2, Settings: harness.Settings{"resources.memory": "1GiB", "capacity.memory": "4GiB"}})
		g.Undisturbed(0, func() {
			change(g, a, harness.Settings{"resources.memory": "3GiB"})
			waitStoredTerm(g, "the term to have the new needs", func(term record.Term) bool { return term.Needs.Memory == 3<<30 })
		})
	})
}
