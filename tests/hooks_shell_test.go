//go:build long || system

package tests

import (
	"os"
	"strings"
	"testing"

	"baton/internal/record"
	"baton/tests/harness"
)

func TestOverrunPromotionIsDeadBeforeTheDemotion(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
	a := g.Node("a")
	a.Script("slow-promote", "echo $$ >>workers; exec sleep 600")
	a.SetHook(harness.BecomeActive, "(env -i setsid ./slow-promote &); timeout 60 ./slow-promote")
	a.Set(harness.Settings{"hooks.become_active": map[string]any{"run": a.HookCommand(harness.BecomeActive), "timeout": "2s"}})
	a.SetHook(harness.BecomeStandby, `for p in $(cat workers); do grep -s '^State:.[^ZX]' /proc/$p/status >>alive; done; true`)
	a.Start()
	g.WaitHook(a, harness.BecomeStandby, 1)
	if workers, alive := nodeFile(a, "workers"), nodeFile(a, "alive"); len(strings.Fields(workers)) < 2 || alive != "" {
		t.Errorf("of the processes %q, the demotion found these alive: %q", workers, alive)
	}
}

// startInRelease starts a node as from a deployment's `current` link, and returns the function that deploys the next release.
func startInRelease(g *harness.Group, n *harness.Node, pwd string) (deploy func()) {
	release := func(name string) {
		settings, err := os.ReadFile(n.ConfigFile)
		g.Must(err, os.Mkdir(n.Path(name), 0o755), os.WriteFile(n.Path(name+"/baton.yaml"), settings, 0o600),
			os.Symlink(name, n.Path("next")), os.Rename(n.Path("next"), n.Path("current")))
	}
	release("v1")
	cmd := n.Command("run", "-c", "baton.yaml")
	cmd.Dir, cmd.Env = n.Path("current"), append(cmd.Env, "PWD="+pwd)
	n.StartCommand(cmd)
	return func() {
		release("v2")
		g.Must(os.RemoveAll(n.Path("v1")))
	}
}

func TestCommandsRunWhenTheSettingsFolderIsGone(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true})
	a, b := g.Node("a"), g.Node("b")
	useCheckScript(a, "echo >>"+a.Path("runs"))
	deploy := startInRelease(g, a, "/")
	g.WaitActive(a)
	b.Start()
	g.WaitSteady()
	g.Undisturbed(0, func() {
		deploy()
		runs := len(nodeFile(a, "runs"))
		g.Wait("more checks", func() bool { return len(nodeFile(a, "runs")) >= runs+3 })
	})
	g.MustRun("switchover", "--to", "b")
	wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active", "a:become_standby_from_active", "b:become_active")
}

func TestReloadFollowsTheLinkThatBatonStartedIn(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
	a := g.Node("a")
	deploy := startInRelease(g, a, a.Path("current"))
	g.WaitActive(a)
	a.Set(harness.Settings{"priority": 7})
	deploy()
	wantPhrases(t, hangUp(g, a, "reload"), reloadDone, "priority")
}

func TestCheckDoesNotFindItsOwnText(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
	a := g.Node("a")
	// This is `pgrep -f`, which a host may lack. The pattern does not match itself, but it matches the comment.
	a.Set(harness.Settings{"health.active": "grep -qs 'absent-serve[r]' /proc/[0-9]*/cmdline # absent-server", "health.standby": nil})
	a.Start()
	waitVerdicts(g, a, record.Unfit, record.Unfit)
}

func TestMisreadCommandWarnsInCheckAndStatus(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
	a := g.Node("a")
	const mended = ">/dev/null 2>&1"
	a.Set(harness.Settings{"health.active": "true s3cret &>/dev/null"})
	checked := a.Run("check")
	wantPhrases(t, checked.Stdout+checked.Stderr, "health.active", mended)
	waitAdvice := func(what string, holds func(string) bool) {
		g.WaitResult(what, func(r harness.Result) bool { return holds(r.Stdout) }, "status")
	}
	a.Start()
	waitAdvice("the warning", func(text string) bool { return strings.Contains(text, mended) })
	if said := checked.String() + string(g.Status().Raw) + a.Log(); strings.Contains(said, "s3cret") {
		t.Errorf("the command's text is shown: %s", said)
	}
	a.Set(harness.Settings{"health.active": "true " + mended, "hooks.trigger_fence": "false &"})
	hangUp(g, a, reloadDone)
	waitAdvice("the next warning alone", func(text string) bool {
		return strings.Contains(text, "hooks.trigger_fence: ends in") && !strings.Contains(text, mended)
	})
}

func TestCheckWarnsOfAFenceWithNoNodeName(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, ManualEtcd: true})
	a := g.Node("a")
	warns := func() bool { r := a.Run("check"); return strings.Contains(r.Stdout+r.Stderr, "add `node: ") }
	named := warns()
	a.Set(harness.Settings{"node": nil})
	unnamed := warns()
	a.Set(harness.Settings{"hooks.trigger_fence": nil})
	if unfenced := warns(); named || !unnamed || unfenced {
		t.Errorf("warned with a name: %v, without: %v, without a fence either: %v", named, unnamed, unfenced)
	}
}
