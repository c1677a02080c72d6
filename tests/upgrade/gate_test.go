//go:build system

package upgrade

import (
	"strings"
	"testing"
	"time"

	"baton/tests/harness"
)

// The old release knows no gate: it has none itself, and does not count on another's.
func TestSystemMixedGroupWaitsAsIfThereWereNoGate(t *testing.T) {
	bothWays(t, func(t *testing.T, r releases) {
		const wait = 4 * time.Second // longer than it takes to notice the loss
		old, current := "a", "b"
		if r.from == "" {
			old, current = current, old
		}
		g, a, b := r.start(t, harness.Options{
			Nodes: 2, Gated: true, Settings: harness.Settings{"fence.wait": wait},
			NodeSettings: map[string]harness.Settings{old: {"fence.ports": nil}},
		})
		if gated := len(a.Tables()) > 0; gated != (current == "a") {
			t.Errorf("a has the tables %v", a.Tables())
		}
		if text := mustRun(t, g.Node(current), "status"); !strings.Contains(text, "Members disagree on fence.ports") {
			t.Errorf("status does not warn of the node with no gate:\n%s", text)
		}
		lost := time.Now()
		a.PowerOff()
		g.WaitActive(b)
		if waited := g.WaitHook(b, harness.BecomeActive, 1).Begin.Sub(lost); waited < wait {
			t.Errorf("b promoted after %v, within fence.wait", waited)
		}
	})
}
