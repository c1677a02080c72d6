//go:build long || system

package tests

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"strings"
	"testing"
	"time"

	"baton/hooks"
	"baton/internal/guard/ledger"
	"baton/internal/hookcheck"
	"baton/internal/record"
	"baton/tests/harness"
)

// callsInside counts this process's goroutines that are inside a function.
func callsInside(function string) int {
	var dump strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&dump, 2)
	return strings.Count(dump.String(), "\n"+function)
}

// It is not parallel, because it counts the process's stuck calls.
func TestCanStartOnAHungDisk(t *testing.T) {
	dir := t.TempDir()
	program := filepath.Join(dir, "true")
	if err := os.Symlink("/bin/true", program); err != nil {
		t.Fatal(err)
	}
	command := hooks.Command{Argv: []string{program}}
	release := harness.HangFolder(t, dir)
	for range 40 {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond)
		err := hookcheck.CanStart(ctx, command, "/")
		cancel()
		if err == nil || !strings.Contains(err.Error(), "does not answer") {
			t.Fatalf("on a hung disk: %v", err)
		}
	}
	if stuck := callsInside("baton/internal/hookcheck.CanStart.func"); stuck < 1 || stuck > 3 {
		t.Errorf("40 calls left %d stuck", stuck)
	}
	release()
	if err := hookcheck.CanStart(t.Context(), command, "/"); err != nil {
		t.Errorf("after the hang: %v", err)
	}
}

func TestHookTimeoutCoversItsStart(t *testing.T) {
	t.Parallel()
	for name, spec := range map[string]func(hung string) hooks.Spec{
		"program": func(hung string) hooks.Spec {
			return hooks.Spec{Command: hooks.Command{Argv: []string{hung + "/true"}}}
		},
		"string": func(hung string) hooks.Spec { return hooks.Spec{Command: hooks.Command{Shell: hung + "/true"}} },
		"folder": func(hung string) hooks.Spec { return hooks.Spec{Command: hooks.Command{Shell: "true"}, Dir: hung} },
		"search path": func(hung string) hooks.Spec {
			return hooks.Spec{Command: hooks.Command{Argv: []string{"true"}}, Env: []string{"PATH=" + hung}}
		},
	} {
		for when, late := range map[string]bool{"from the start": false, "after the look": true} {
			t.Run(name+" hangs "+when, func(t *testing.T) {
				t.Parallel()
				harness.NeedHungFolders(t)
				dir := t.TempDir()
				if err := os.Symlink("/bin/true", filepath.Join(dir, "true")); err != nil {
					t.Fatal(err)
				}
				run, waiting, hung := spec(dir), make(chan struct{}), make(chan struct{})
				run.Command.Timeout = 2 * time.Second
				run.MayStart = func() bool { close(waiting); <-hung; return true }
				if !late {
					harness.HangFolder(t, dir)
				}
				done := make(chan hooks.Result, 1)
				go func() { done <- hooks.Run(t.Context(), run) }()
				if late {
					select {
					case <-waiting:
						harness.HangFolder(t, dir)
					case res := <-done:
						t.Fatalf("it never started: %v", res)
					}
				}
				close(hung)
				for len(done) == 0 {
					time.Sleep(500 * time.Millisecond)
					runtime.GC() // never ends while a child hangs between vfork and exec
				}
				if res := <-done; !res.TimedOut || res.Survivors {
					t.Errorf("got %+v", res)
				}
			})
		}
	}
}

func TestHookWithAHungLedger(t *testing.T) {
	t.Parallel()
	runDir := t.TempDir()
	records := ledger.New(filepath.Join(runDir, "ledger"))
	harness.HangFolder(t, runDir)
	if err := records.KillLeftover(t.Context()); !errors.Is(err, ledger.ErrUnreadable) {
		t.Errorf("KillLeftover: %v", err)
	}
	spec := hooks.Spec{Command: hooks.Command{Shell: "echo ran", Timeout: time.Second}, CaptureStdout: true}
	if res := records.Run(t.Context(), spec, false, func(string) {}); res.OK() || res.Stdout != "" || res.Survivors {
		t.Errorf("a hook that must be recorded: %+v", res)
	}
	spec.Command.Timeout = time.Minute
	if res := records.Run(t.Context(), spec, true, func(string) {}); !res.OK() || res.Stdout != "ran\n" || res.Warning == "" {
		t.Errorf("a demotion: %+v", res)
	}
}

func TestDemotionOnAHungDiskFailsAndTheNodeIsFenced(t *testing.T) {
	t.Parallel()
	harness.NeedHungFolders(t)
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true})
	a, b := g.Node("a"), g.Node("b")
	g.Must(os.Mkdir(a.Path("bin"), 0o755))
	demote := []string{a.Script("bin/demote", "exit 0")}
	a.Set(harness.Settings{"hooks.become_standby_from_active": map[string]any{"run": demote, "timeout": "1s"}})
	b.SetHook(harness.TriggerFence, g.PowerSwitch())
	g.StartWithActive(a)
	g.Hang(a.Path("bin"))
	a.SetFit(false)
	g.WaitActive(b)
	wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active", "b:trigger_fence", "b:become_active")
}

func TestReloadGivesUpOnAHungSettingsFolder(t *testing.T) {
	t.Parallel()
	harness.NeedHungFolders(t)
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, NoHooks: true})
	a := g.Node("a")
	startInRelease(g, a, a.Path("current"))
	g.WaitActive(a)
	g.Undisturbed(0, func() {
		release := g.Hang(a.Path("v1"))
		wantPhrases(t, hangUp(g, a, reloadFailed), "does not answer")
		release()
		hangUp(g, a, reloadDone)
	})
}

func TestHungCheckAndReloadLeaveTheNodeAnswering(t *testing.T) {
	t.Parallel()
	harness.NeedHungFolders(t)
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
	a := g.Node("a")
	g.Must(os.Mkdir(a.Path("bin"), 0o755))
	a.Set(harness.Settings{"health.active": []string{a.Script("bin/check", "exit 0")}, "health.standby": nil})
	g.StartWithActive(a)
	release := g.Hang(a.Path("bin"))
	wantPhrases(t, hangUp(g, a, reloadFailed), "does not answer")
	waitVerdicts(g, a, record.NotResponding, record.NotResponding)
	release()
	g.WaitActive(a)
}
