package tests

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"baton/tests/harness"
)

func wantPhrases(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("%q is missing from:\n%s", phrase, text)
		}
	}
}

func wantHookOrder(t *testing.T, runs harness.HookRuns, want ...string) {
	t.Helper()
	if got := runs.Names(); !slices.Equal(got, want) {
		t.Fatalf("the hooks were %v, want %v", got, want)
	}
}

// roleChanges leaves out the two cluster hooks.
func roleChanges(runs harness.HookRuns) harness.HookRuns {
	return runs.Of(harness.BecomeActive, harness.BecomeStandby, harness.TriggerFence)
}

func TestHookThatPromotesSlowlyDiesWithTheTerm(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.Settings{"hooks.timeout": "5m"}})
	a, b := g.Node("a"), g.Node("b")
	wait, open := g.Gate()
	a.SetHook(harness.BecomeActive, "("+wait+"; touch promoted) & wait")
	a.Start()
	g.WaitHookBegin(a, harness.BecomeActive, 1)
	a.Cut()
	b.Start()
	g.WaitHookBegin(a, harness.BecomeStandby, 1)
	open()
	g.WaitActive(b)
	g.Stays(300*time.Millisecond, "the killed hook writes nothing", func() bool {
		_, err := os.Stat(a.Path("promoted"))
		return os.IsNotExist(err)
	})
}

func TestHookThatFailsEverywhereIsTriedInTurn(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true})
	g.SetHook(harness.BecomeActive, `echo starting; echo "no disk on $BATON_NODE" >&2; exit 3`)
	g.Start()
	for _, n := range g.Nodes {
		g.WaitHook(n, harness.BecomeActive, 3)
		runs := g.Hooks().On(n).Of(harness.BecomeActive)
		// Load can only lengthen a pause, so only its lower bound is checked.
		for i, least := range []time.Duration{time.Second, 2 * time.Second} {
			if pause := runs[i+1].Begin.Sub(runs[i].End); pause < least {
				t.Errorf("%s paused %v after failure %d, want at least %v", n, pause, i+1, least)
			}
		}
	}
	g.WaitStatus("both hooks' last words", func(s harness.Status) bool {
		return strings.Contains(s.Blocked, "no disk on a") && strings.Contains(s.Blocked, "no disk on b")
	})
	if len(g.History()) > 0 || len(g.Hooks().Of(harness.TriggerFence)) > 0 {
		t.Errorf("want no address and no fence, got %v and %v", g.History(), g.Hooks().Names())
	}
	g.SetHook(harness.BecomeActive, "")
	g.WaitActive()
}

func TestHookEnvironment(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true})
	a, b := g.Node("a"), g.Node("b")
	a.SetHook(harness.BecomeClustered, `cd / && baton leader >"$OLDPWD/leader"`)
	a.Start()
	g.WaitHook(a, harness.BecomeDeclustered, 1)
	b.Start()
	g.WaitSteady()
	if got := nodeFile(a, "leader"); got != "a\n" {
		t.Errorf("`baton leader` in a hook printed %q", got)
	}
	a.PowerOff()
	g.WaitActive(b)
	b.Stop()

	names := []string{"ROLE", "TERM", "ACTIVE", "PREVIOUS", "FENCE_TARGET", "STANDBYS"}
	for _, want := range []struct {
		node   *harness.Node
		hook   harness.Hook
		values []string
	}{
		{a, harness.BecomeActive, []string{"active", "1", "a", "", "", ""}},
		{a, harness.BecomeDeclustered, []string{"active", "1", "a", "", "", ""}},
		{a, harness.BecomeClustered, []string{"active", "1", "a", "", "", "b"}},
		{b, harness.TriggerFence, []string{"standby", "2", "b", "a", "a", ""}},
		{b, harness.BecomeActive, []string{"active", "2", "b", "a", "", ""}},
		{b, harness.BecomeStandby, []string{"standby", "2", "", "a", "", ""}},
	} {
		run := g.WaitHook(want.node, want.hook, 1)
		env := map[string]string{"HOOK": string(want.hook), "SERVICE": harness.Service, "NODE": want.node.Name, "VIPS": g.Addresses[0].String()}
		for i, name := range names {
			env[name] = want.values[i]
		}
		for name, value := range env {
			if got, set := run.Env["BATON_"+name]; !set || got != value {
				t.Errorf("%s: BATON_%s is %q (set: %t), want %q", run, name, got, set, value)
			}
		}
		if run.Env["BATON_REASON"] == "" {
			t.Errorf("%s was given no reason", run)
		}
	}
}

func TestHookStartsAServiceThatOutlivesBaton(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, HooksOnly: true})
	a := g.Node("a")
	a.Env = []string{"NOTIFY_SOCKET=" + a.Path("notify")}
	wait, open := g.Gate()
	// It keeps the hook's output, and writes more than a pipe holds once baton has gone.
	a.Script("server", wait+`; head -c 200000 /dev/zero && echo "socket ${NOTIFY_SOCKET-unset}" >alive`)
	a.SetHook(harness.BecomeActive, "./server &")
	g.StartWithActive(a)
	a.Stop()
	open()
	g.Wait("the service to go on", func() bool { return nodeFile(a, "alive") != "" })
	wantPhrases(t, nodeFile(a, "alive"), "socket unset")
}

func TestHooksThatForkLeaveNoZombiesUnderPID1(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, HooksOnly: true, NoHooks: true, Settings: harness.Settings{
		"hooks.become_active":      "for i in 1 2 3 4 5 6 7 8; do (sleep 0.1 &); done",
		"hooks.become_declustered": "(sleep 600 &); [ -e failed ] || { touch failed; exit 3; }; touch finished; exit 4",
	}})
	a := g.Node("a")
	cmd := a.Command("run", "-c", a.ConfigFile)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
	// As in a container, /proc has to show the new namespace.
	cmd.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS
	cmd.Env = append(cmd.Env, asContainerInit+"=1")
	cmd.Path = "/proc/self/exe"
	a.StartCommand(cmd)
	g.WaitLog(a, "failed: exit 3")
	g.WaitLog(a, "failed: exit 4")
	g.Wait("the orphans to end and be reaped", func() bool { return len(a.PIDs("sleep")) == 0 && zombieChildren(a.PID()) == 0 })
	a.Stop()
}

// asContainerInit has this test binary mount /proc and then become the program that its arguments name.
const asContainerInit = "TEST_AS_CONTAINER_INIT"

func init() {
	if os.Getenv(asContainerInit) == "" || os.Getpid() != 1 {
		return
	}
	if err := syscall.Mount("proc", "/proc", "proc", 0, ""); err != nil {
		panic(err)
	}
	panic(syscall.Exec(os.Args[0], os.Args, os.Environ()))
}

func zombieChildren(parent int) (count int) {
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		stat, _ := os.ReadFile("/proc/" + entry.Name() + "/stat") // most entries have none
		if strings.Contains(string(stat), ") Z "+strconv.Itoa(parent)+" ") {
			count++
		}
	}
	return count
}

func TestHookOutputThatNobodyReadsDelaysNoFailover(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true})
	a, b := g.Node("a"), g.Node("b")
	for _, hook := range []harness.Hook{harness.BecomeActive, harness.BecomeStandby} {
		g.SetHook(hook, "seq 5000")
	}
	start := func(n *harness.Node) {
		reader, writer, err := os.Pipe()
		g.Must(err)
		t.Cleanup(func() { reader.Close() })
		defer writer.Close()
		size, err := unix.FcntlInt(writer.Fd(), unix.F_GETPIPE_SZ, 0)
		g.Must(err)
		_, err = fmt.Fprint(writer, strings.Repeat("x", size)) // so that baton's first line blocks
		g.Must(err)
		cmd := n.Command("run", "-c", n.ConfigFile)
		cmd.Stdout, cmd.Stderr = writer, writer
		n.StartCommand(cmd)
	}
	start(a)
	g.WaitActive(a)
	start(b)
	g.WaitSteady()
	a.Stop()
	g.WaitActive(b)
	wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active", "a:become_standby_from_active", "b:become_active")
}
