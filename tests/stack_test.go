//go:build long || system

package tests

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"baton/internal/record"
	"baton/tests/harness"
)

type stepSettings = map[string]any

// fileStep runs while NAME.up exists. Each start and stop goes into the node's trail, with
// whether the address is on, and then runs NAME.start or NAME.stop if the test has written one.
func fileStep(name string) stepSettings {
	action := func(verb, before, after string) string {
		return fmt.Sprintf(`%[3]s; %[5]s; if [ -e %[1]s.%[2]s ]; then . ./%[1]s.%[2]s; fi; %[4]s`, name, verb, before, after, leaveTrail(verb+"-"+name))
	}
	return stepSettings{
		"name": name, "start": action("start", "touch "+name+".up", ":"), "stop": action("stop", ":", "rm -f "+name+".up"),
		"check": fmt.Sprintf(`test -e %[1]s.up || { echo "%[1]s is gone"; exit 1; }`, name),
	}
}

// leaveTrail adds @ to the word while the host has the address.
func leaveTrail(word string) string {
	return `echo "` + word + `$(grep -qF -e "-- $BATON_VIPS" /proc/net/fib_trie && echo @)" >>trail`
}

// workerStep is a shell with a child, which lives as long as the step.
func workerStep(prelude string) stepSettings {
	return stepSettings{"name": "worker", "process": cmp.Or(prelude, ":") + "; echo at work; tail -f /dev/null & wait"}
}

func workers(n *harness.Node) []int { return n.PIDs("tail") }

// stackGroup has two nodes, of which none is started. Their role hooks are in the trail too.
func stackGroup(t *testing.T, settings harness.Settings, steps ...any) (g *harness.Group, a, b *harness.Node) {
	t.Helper()
	// The deadman is also a probe's timeout, and a probe that is late causes a demotion.
	g = harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.Settings{"stack": steps, "health.deadman": "30s"}})
	g.Set(settings)
	g.SetHook(harness.BecomeActive, leaveTrail("promote"))
	g.SetHook(harness.BecomeStandby, leaveTrail("demote"))
	return g, g.Node("a"), g.Node("b")
}

// wantTrail waits for as many words as it is given, compares them, and empties the trail.
func wantTrail(t *testing.T, g *harness.Group, n *harness.Node, want string) {
	t.Helper()
	trail := func() []string { return strings.Fields(nodeFile(n, "trail")) }
	g.Wait(fmt.Sprintf("the trail %q on %s", want, n), func() bool { return len(trail()) >= len(strings.Fields(want)) })
	if got := strings.Join(trail(), " "); got != want {
		t.Fatalf("the trail on %s is %q, want %q", n, got, want)
	}
	g.Must(os.RemoveAll(n.Path("trail")))
}

// waitStep waits until status shows a step in a state, with a reason that has the phrase.
func waitStep(g *harness.Group, n *harness.Node, name string, state record.StepState, phrase string) {
	g.WaitStatus(fmt.Sprintf("step %s on %s to be %s with %q", name, n, state, phrase), func(s harness.Status) bool {
		var report struct {
			Members []struct {
				Node  string
				Steps []record.Step
			}
		}
		g.Must(json.Unmarshal(s.Raw, &report))
		for _, m := range report.Members {
			if m.Node == n.Name {
				return slices.ContainsFunc(m.Steps, func(s record.Step) bool {
					return s.Name == name && s.State == state && strings.Contains(s.Reason, phrase)
				})
			}
		}
		return false
	})
}

func TestStackStartsFromTheTopAndStopsFromTheBottom(t *testing.T) {
	t.Parallel()
	g, a, b := stackGroup(t, harness.Settings{"http.listen": httpPort}, fileStep("disk"), "address", fileStep("web"), workerStep(""))
	g.StartWithActive(a)
	wantTrail(t, g, a, "start-disk start-web@ promote@")
	wantTrail(t, g, b, "")
	g.WaitLog(a, "at work")
	waitStep(g, a, "worker", record.StepRunning, "")
	waitStep(g, b, "disk", record.StepStopped, "")
	if text := strings.Join(strings.Fields(g.MustRun("status")), " "); !strings.Contains(text, "a disk running a web running a worker running") {
		t.Errorf("status lacks the steps: %s", text)
	}
	if _, metrics := httpGet(g, nodeURL(a, "/metrics")); !strings.Contains(metrics, `baton_step_state{service="svc",state="running",step="web"} 1`) {
		t.Errorf("the metrics lack the steps: %s", metrics)
	}
	if wait := storedTerm(g).Fencing.Wait; wait.Seconds() != 40 {
		t.Errorf("the term allows %v for a hook and three stops of 10 s each", wait)
	}

	g.MustRun("switchover", "--to", "b")
	wantTrail(t, g, a, "demote stop-web stop-disk")
	wantTrail(t, g, b, "start-disk start-web@ promote@")
	if left := workers(a); len(left) > 0 {
		t.Errorf("the standby still has the processes %v", left)
	}
}

func TestStackWithNoHooksStartsBeforeTheAddress(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, NoHooks: true, NoHealthCheck: true, Settings: harness.Settings{
		"stack": []any{fileStep("disk"), fileStep("web")}, "health.deadman": "30s",
	}})
	a := g.WaitActive()
	wantTrail(t, g, a, "start-disk start-web")
	a.Stop()
	wantTrail(t, g, a, "stop-web stop-disk")
	if left, _ := filepath.Glob(a.RunDir + "/*.stack"); len(left) > 0 {
		t.Errorf("a stopped stack is still on record: %v", left)
	}
}

func TestStackStartThatFailsOrHangsHalfway(t *testing.T) {
	t.Parallel()
	for script, reason := range map[string]string{"echo no licence; exit 3": "exit 3: no licence", "sleep 600": "timed out"} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			web := fileStep("web")
			web["timeout"] = "2s"
			g, a, b := stackGroup(t, harness.Settings{"max_relocate": 0}, fileStep("disk"), web, fileStep("cache"))
			a.Script("web.start", script)
			a.Start()
			wantTrail(t, g, a, "start-disk start-web demote stop-web stop-disk")
			waitStep(g, a, "web", record.StepStopped, reason)
			g.WaitLog(a, "step web failed to start: "+reason)
			if left := a.PIDs("sleep"); len(left) > 0 || len(g.History()) > 0 || b.Holds() {
				t.Errorf("processes %v are left, and the address did %v", left, g.History())
			}
		})
	}
}

func TestStackStopThatFailsOrHangsKeepsTheStepsAboveAndTheSuccessorWaiting(t *testing.T) {
	t.Parallel()
	web := fileStep("web")
	mended := web["stop"]
	web["stop"] = stepSettings{"run": "if [ -e tried ]; then sleep 600; fi; touch tried; echo target is busy; exit 1", "timeout": "2s"}
	g, a, b := stackGroup(t, harness.Settings{"hooks.trigger_fence": nil, "fence.wait": "0s"}, fileStep("disk"), web, fileStep("cache"))
	g.StartWithActive(a)
	g.MustRun("maintenance", "a", "on", "--timeout", "0")
	g.WaitLog(a, "step web failed to stop: exit 1: target is busy")
	waitStep(g, a, "web", record.StepFailed, "timed out")
	if trail := nodeFile(a, "trail"); strings.Contains(trail, "stop-disk") || strings.Count(trail, "stop-cache") != 1 || nodeFile(b, "trail") != "" {
		t.Fatalf("after a failed stop, a did %q and b %q", trail, nodeFile(b, "trail"))
	}

	web["stop"] = mended
	a.Set(harness.Settings{"stack": []any{fileStep("disk"), web, fileStep("cache")}})
	a.Signal(syscall.SIGHUP)
	g.WaitActive(b)
	if trail := nodeFile(a, "trail"); !strings.HasSuffix(trail, "stop-web\nstop-disk\n") {
		t.Errorf("with the stop corrected, a did %q", trail)
	}
}

func TestStackStepIsStoppedWithTheSettingsThatStartedIt(t *testing.T) {
	t.Parallel()
	g, a, b := stackGroup(t, nil, fileStep("disk"), fileStep("old"), fileStep("removed"))
	g.StartWithActive(a)
	wantTrail(t, g, a, "start-disk start-old start-removed promote")
	changed := fileStep("new")
	changed["name"] = "old"
	wantRoleKept(t, g, 0, func() {
		changeByReload(g, a, harness.Settings{"stack": []any{fileStep("disk"), changed}})
		waitStep(g, a, "old", record.StepRunning, "earlier settings")
	})
	stored, _ := filepath.Glob(a.RunDir + "/*.stack")
	if info, err := os.Stat(strings.Join(stored, "")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the record %v is not private: %v, %v", stored, info, err)
	}

	// The same holds for a baton that never had the old settings.
	g.MustRun("pause")
	a.Stop()
	a.Start()
	g.WaitStatus("a to be back", func(s harness.Status) bool { return s.Member(a).Role == "active" })
	g.MustRun("resume")
	g.WaitSteady()
	wantTrail(t, g, a, "")
	if wait := storedTerm(g).Fencing.Wait; wait.Seconds() != 40 {
		t.Errorf("the term allows %v for a hook and three stops of 10 s each", wait)
	}

	g.MustRun("switchover", "--to", b.Name)
	wantTrail(t, g, a, "demote stop-removed stop-old stop-disk")
	g.WaitSteady()
	g.MustRun("switchover", "--to", a.Name)
	wantTrail(t, g, a, "start-disk start-new promote")
}

func TestStackOutlivesAGuardAndIsStoppedByTheNext(t *testing.T) {
	t.Parallel()
	g, a, b := stackGroup(t, nil, fileStep("disk"), workerStep(`trap '`+leaveTrail("stop-worker")+`; exit' TERM`), fileStep("web"))
	g.StartWithActive(a)
	wantTrail(t, g, a, "start-disk start-web promote")
	g.Wait("the worker", func() bool { return len(workers(a)) == 1 })
	before := workers(a)
	wantRoleKept(t, g, harness.HealthDeadman, func() {
		a.Kill(harness.Guard)
		g.WaitLog(a, "starting another")
	})
	if after := workers(a); !slices.Equal(before, after) {
		t.Errorf("the worker %v became %v", before, after)
	}

	// It needs nothing from run_dir.
	a.Freeze(harness.Supervisor)
	records, _ := filepath.Glob(a.RunDir + "/*.st*")
	for _, path := range records {
		g.Must(os.RemoveAll(path))
	}
	a.Kill(harness.Supervisor)
	wantTrail(t, g, a, "demote stop-web stop-worker stop-disk")
	g.WaitActive(b)
	if left := workers(a); len(left) > 0 || len(records) != 2 {
		t.Errorf("without %v, the processes %v are left", records, left)
	}
}

func TestStackWhoseGuardDiesDuringAStartIsStopped(t *testing.T) {
	t.Parallel()
	g, a, _ := stackGroup(t, harness.Settings{"max_relocate": 0}, fileStep("disk"), fileStep("web"), fileStep("cache"))
	a.Script("web.start", "sleep 600")
	a.Start()
	wantTrail(t, g, a, "start-disk start-web")
	a.Kill(harness.Guard)
	wantTrail(t, g, a, "demote stop-web stop-disk")
	if left := a.PIDs("sleep"); len(left) > 0 {
		t.Errorf("the start is still running: %v", left)
	}
}

func TestStackStartsNoStepPastTheDeadline(t *testing.T) {
	t.Parallel()
	g, a, _ := stackGroup(t, harness.Settings{"hooks.timeout": "1m"}, fileStep("disk"), fileStep("web"))
	a.Script("disk.start", "sleep 600")
	a.Start()
	wantTrail(t, g, a, "start-disk")
	a.Freeze(harness.Supervisor)
	wantTrail(t, g, a, "demote stop-disk")
}

func TestStackLeftByAKilledBatonIsStoppedByTheNext(t *testing.T) {
	t.Parallel()
	g, a, b := stackGroup(t, nil, fileStep("disk"), workerStep("trap '' TERM"), fileStep("web"))
	g.StartWithActive(a)
	wantTrail(t, g, a, "start-disk start-web promote")
	g.Wait("the worker", func() bool { return len(workers(a)) == 1 })
	a.Freeze(harness.Supervisor)
	a.Kill(harness.Guard)
	a.Kill(harness.Supervisor)
	g.Wait("the process to end with baton", func() bool { return len(a.PIDs("tail", "step-keeper")) == 0 })
	g.WaitActive(b)

	a.Set(harness.Settings{"stack": nil})
	a.Start()
	wantTrail(t, g, a, "demote stop-web stop-disk")
	g.WaitStandby(a)
}

func TestStackStepFoundOnAStandbyIsStopped(t *testing.T) {
	t.Parallel()
	g, a, b := stackGroup(t, nil, fileStep("disk"), fileStep("web"))
	a.Start()
	g.WaitActive(a)
	b.Script("web.up", "")
	b.Start()
	wantTrail(t, g, b, "demote stop-web stop-disk")
	g.WaitSteady()
}

func TestStackRestartsTheFailedStepAndThoseAfterIt(t *testing.T) {
	t.Parallel()
	// The deadman is long, so that the restart is not forgiven before the second failure.
	g, a, b := stackGroup(t, harness.Settings{"health.deadman": "1h"}, fileStep("disk"), workerStep(""), fileStep("web"))
	g.StartWithActive(a)
	wantTrail(t, g, a, "start-disk start-web promote")
	endWorker := func() {
		g.Wait("the worker", func() bool { return len(workers(a)) == 1 })
		a.Kill("tail")
	}
	wantRoleKept(t, g, 0, func() {
		endWorker()
		wantTrail(t, g, a, "stop-web@ start-web@")
	})
	endWorker()
	g.WaitActive(b)
	wantTrail(t, g, a, "demote stop-web stop-disk")
	waitStep(g, a, "worker", record.StepStopped, "exit 0: at work")
	g.WaitStandby(a)
}

func TestStackCheckThatFailsOrHangsMovesTheRole(t *testing.T) {
	t.Parallel()
	web := fileStep("web")
	web["check"] = "if [ -e hang ]; then sleep 600; fi; " + web["check"].(string)
	g, a, b := stackGroup(t, harness.Settings{"max_restart": 0, "health.deadman": harness.HealthDeadman}, fileStep("disk"), web)
	g.StartWithActive(a)
	g.Must(os.Remove(a.Path("disk.up")))
	g.WaitActive(b)
	waitStep(g, a, "disk", record.StepStopped, "disk is gone")
	b.Script("hang", "")
	g.WaitActive(a)
	waitStep(g, b, "web", record.StepStopped, "timed out")
}

func TestStackProcessThatIgnoresSIGTERMIsKilledWithItsDaemons(t *testing.T) {
	t.Parallel()
	worker := workerStep("trap '' TERM; (setsid env -i tail -f /dev/null &)")
	worker["timeout"] = "4s"
	g, a, _ := stackGroup(t, nil, worker)
	a.Start()
	g.Wait("the worker and its daemon", func() bool { return len(workers(a)) == 2 })
	a.Stop()
	if left := a.PIDs("tail", "step-keeper"); len(left) > 0 || !strings.Contains(a.Log(), "so it is killed") {
		t.Errorf("the processes %v are left", left)
	}
}

func TestStackProcessThatEndedWithAPausedBatonIsRestartedOnResume(t *testing.T) {
	t.Parallel()
	g, a, _ := stackGroup(t, nil, fileStep("disk"), workerStep(""))
	g.StartWithActive(a)
	wantTrail(t, g, a, "start-disk promote")
	g.MustRun("pause")
	a.Stop()
	a.Set(harness.Settings{"health.deadman": "3s"}) // an unfit node thaws only after that
	g.Wait("the process to end with baton", func() bool { return len(a.PIDs("tail", "step-keeper")) == 0 })
	a.Start()
	waitStep(g, a, "worker", record.StepFailed, "it ended with baton")
	g.MustRun("resume")
	waitStep(g, a, "worker", record.StepRunning, "")
	wantTrail(t, g, a, "")
}

func TestStackProcessWhoseKeeperIsKilledLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	g, a, _ := stackGroup(t, nil, workerStep(""))
	a.Start()
	g.WaitActive(a)
	g.Wait("the worker", func() bool { return len(workers(a)) == 1 })
	orphan := workers(a)[0]
	a.Kill("step-keeper")
	g.Wait("one new worker, and no old one", func() bool { now := workers(a); return len(now) == 1 && now[0] != orphan })
}

func TestStackStartsBehindAnArmedGate(t *testing.T) {
	t.Parallel()
	g, a, b := stackGroup(t, harness.Settings{"fence.ports": 5432}, fileStep("disk"), "address", fileStep("web"))
	g.StartWithActive(a)
	wantTrail(t, g, a, "start-disk start-web@ promote@")
	if !storedTerm(g).Fencing.Gate {
		t.Error("the term records no gate, though no step uses a shared disk")
	}
	a.Kill(harness.Supervisor)
	wantTrail(t, g, a, "demote stop-web stop-disk")
	wantTrail(t, g, b, "start-disk start-web@ promote@")
}

func TestStackStepsInheritNoCapabilities(t *testing.T) {
	t.Parallel()
	note := func(file string) string { return "grep CapAmb /proc/self/status >" + file }
	g, a, _ := stackGroup(t, nil, workerStep(note("of-process")), stepSettings{"start": note("of-command"), "stop": "true"})
	a.SetHook(harness.BecomeActive, note("of-hook"))
	cmd := a.Command("run", "-c", a.ConfigFile)
	cmd.SysProcAttr = &syscall.SysProcAttr{AmbientCaps: []uintptr{unix.CAP_NET_ADMIN}}
	a.StartCommand(cmd)
	g.WaitActive(a)
	g.WaitLog(a, "at work")
	for file, want := range map[string]string{"of-process": "0000", "of-command": "0000", "of-hook": "1000"} {
		if got := nodeFile(a, file); !strings.HasSuffix(got, "000000000000"+want+"\n") {
			t.Errorf("the capabilities %s are %q, want %s", file, got, want)
		}
	}
}

func TestStackFaultsAreFoundByCheck(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, EtcdMembers: harness.None})
	a := g.Node("a")
	g.Must(os.WriteFile(a.ConfigFile, []byte(`service: web
etcd.endpoints: [127.0.0.1]
run_dir: run
stack:
  - process: [./no-such-worker]
  - start: touch started
    stop: ./no-such-script
  - {process: sleep 600, user: no-such-user}
`), 0o644))
	r := a.Run("check")
	for _, want := range []string{":5: stack: step no-such-worker: ", ":7: stack: step touch: stop: ", `:8: stack: step sleep: process: there is no user "no-such-user"`} {
		if r.Code != 2 || !strings.Contains(r.Stderr, want) {
			t.Errorf("want %q and exit status 2 from %s", want, r)
		}
	}
	if _, err := os.Stat(a.Path("started")); err == nil {
		t.Error("check has started a step")
	}
}
