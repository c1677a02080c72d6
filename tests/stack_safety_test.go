//go:build long || system

package tests

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"baton/tests/harness"
)

// A server that hangs fails its check, as one that is stopped does.
func TestStackStepWhoseCheckFailsIsStoppedThoughItsRecordIsLost(t *testing.T) {
	t.Parallel()
	for name, lost := range map[string]string{"the record": "/*.stack", "all of run_dir": "/*"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			web := fileStep("web")
			web["check"] = "test ! -e hung && " + web["check"].(string)
			g, a, b := stackGroup(t, harness.Settings{"hooks.trigger_fence": nil, "fence.wait": "1h"}, fileStep("disk"), web)
			g.StartWithActive(a)
			wantTrail(t, g, a, "start-disk start-web promote")
			a.Freeze(harness.Supervisor)
			a.Kill(harness.Guard)
			a.Kill(harness.Supervisor)
			a.Script("hung", "")
			records, _ := filepath.Glob(a.RunDir + lost)
			for _, path := range records {
				g.Must(os.RemoveAll(path))
			}
			g.WaitStatus("b to wait for a", func(s harness.Status) bool { return strings.Contains(string(s.Raw), "for a to demote itself") })
			a.Start()
			g.WaitActive(b)
			if _, err := os.Stat(a.Path("web.up")); err == nil {
				t.Errorf("the step runs on both hosts, after a did %q", nodeFile(a, "trail"))
			}
		})
	}
}

func TestStackThatMountsADiskWithNoFenceIsWarnedOf(t *testing.T) {
	t.Parallel()
	disk := stepSettings{"name": "disk", "start": "true || mount /dev/shared /srv", "stop": "true"}
	g, a, _ := stackGroup(t, harness.Settings{"hooks.trigger_fence": nil, "fence.ports": 5432}, disk)
	g.StartWithActive(a)
	if storedTerm(g).Fencing.Gate {
		t.Error("the term records a gate, so a successor would mount the disk at once")
	}
	for where, text := range map[string]string{"check": a.Run("check").Stderr, "the log": a.Log(), "status": g.MustRun("status")} {
		text = strings.Join(strings.Fields(text), " ")
		if !strings.Contains(text, "mounted twice") || strings.Contains(text, "et fence.ports") {
			t.Errorf("%s must warn of the disk, and not advise a gate: %s", where, text)
		}
	}
}
