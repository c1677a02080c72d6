//go:build long || system

package tests

import (
	"slices"
	"syscall"
	"testing"
	"time"

	"baton/internal/record"
	"baton/tests/harness"
)

// guardedPair is a steady group of two, with a active.
func guardedPair(t *testing.T, settings harness.Settings) (g *harness.Group, old, next *harness.Node) {
	g = harness.New(t, harness.Options{Nodes: 2, Settings: settings, Manual: true})
	old, next = g.Nodes[0], g.Nodes[1]
	old.Set(harness.Settings{"hooks.self_fence": old.HookCommand(harness.SelfFence)})
	g.StartWithActive(old)
	return g, old, next
}

// patientTimings leave no timeout that could end a term in the guard's place.
func patientTimings() harness.Settings {
	return harness.Settings{"failover_timeout": "10s", "lease_ttl": "10s", "heartbeat.listen": "off"}
}

// strikeGuard signals the node's guard, and waits for another to take its place.
func strikeGuard(g *harness.Group, n *harness.Node, sig syscall.Signal) {
	var victims []int
	// A guard that is starting a hook has, for an instant, a child of the same name.
	g.Wait("one guard", func() bool { victims = n.PIDs(harness.Guard); return len(victims) == 1 })
	g.Note("%s: signal %d to the guard", n, sig)
	g.Must(syscall.Kill(victims[0], sig))
	g.Wait("a new guard", func() bool {
		guards := n.PIDs(harness.Guard)
		return len(guards) == 1 && guards[0] != victims[0]
	})
}

func waitProvenStopped(g *harness.Group, n *harness.Node) {
	g.Wait(n.Name+" to be proven stopped", func() bool {
		term := storedTerm(g)
		return term.Suspect(n.Name) == nil && (term.State != record.Held || term.Holder.Node != n.Name)
	})
}

func wantRuns(t *testing.T, g *harness.Group, n *harness.Node, hook harness.Hook, want int) {
	t.Helper()
	if got := len(g.Hooks().On(n).Of(hook)); got != want {
		t.Errorf("%s ran %d times on %s, want %d: %v", hook, got, n, want, g.Hooks().Names())
	}
}

func TestGuardReleasesTheTermOfADeadSupervisor(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGQUIT, syscall.SIGABRT} {
		t.Run(sig.String(), func(t *testing.T) {
			t.Parallel()
			g, old, next := guardedPair(t, patientTimings())
			mark := len(g.Hooks())
			old.Signal(sig)
			g.WaitActive(next)
			wantHookOrder(t, roleChanges(g.Hooks()[mark:]), "a:become_standby_from_active", "b:become_active")
			g.Wait("the guard to end", func() bool { return len(old.PIDs()) == 0 })
			old.Start()
			g.WaitStandby(old)
			wantRuns(t, g, old, harness.BecomeStandby, 1)
		})
	}
}

func TestGuardDemotesOnceForAFrozenSupervisor(t *testing.T) {
	t.Parallel()
	g, old, next := guardedPair(t, nil)
	old.Signal(syscall.SIGSTOP)
	if g.WaitHook(old, harness.BecomeStandby, 1); old.Holds() {
		t.Error("the address was still on after the demotion")
	}
	g.WaitActive(next)
	mark := len(g.History())
	old.Signal(syscall.SIGCONT)
	g.WaitStandby(old)
	g.WaitSteady()
	wantRuns(t, g, old, harness.BecomeStandby, 1)
	if events := g.History()[mark:]; len(events) > 0 {
		t.Errorf("the address moved after the supervisor woke: %v", events)
	}
}

func TestGuardIsReplacedAndItsReplacementGuards(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP, syscall.SIGABRT} {
		t.Run(sig.String(), func(t *testing.T) {
			t.Parallel()
			g, old, next := guardedPair(t, nil)
			g.Undisturbed(harness.LeaseTTL, func() { strikeGuard(g, old, sig) })
			if sig == syscall.SIGKILL {
				old.Signal(syscall.SIGSTOP) // the replacement must know the deadline
			} else {
				old.Signal(syscall.SIGKILL)
			}
			if run := g.WaitHook(old, harness.BecomeStandby, 1); !run.OK() || old.Holds() {
				t.Errorf("want the service demoted and the address off, got %+v", run)
			}
			g.WaitActive(next)
		})
	}
}

// strikes are the ways to lose one of a node's two processes.
var strikes = map[string]func(*harness.Group, *harness.Node){
	"supervisor killed": func(_ *harness.Group, n *harness.Node) { n.Signal(syscall.SIGKILL); n.WaitExit() },
	"supervisor frozen": func(_ *harness.Group, n *harness.Node) { n.Signal(syscall.SIGSTOP) },
	"guard killed":      func(g *harness.Group, n *harness.Node) { strikeGuard(g, n, syscall.SIGKILL) },
	"guard frozen":      func(g *harness.Group, n *harness.Node) { strikeGuard(g, n, syscall.SIGSTOP) },
}

func TestGuardEndsAnInterruptedPromotion(t *testing.T) {
	t.Parallel()
	for name, strike := range strikes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.Settings{"hooks.timeout": "10m"}})
			old, next := g.Nodes[0], g.Nodes[1]
			old.SetHook(harness.BecomeActive, "[ -e tried ] && exit 1; touch tried; sleep 600")
			old.Start()
			promotion := g.WaitHookBegin(old, harness.BecomeActive, 1)
			g.Wait("the hook to sleep", func() bool { return len(old.PIDs("sleep")) > 0 })
			next.Start()
			g.WaitStandby(next)
			strike(g, old)
			if g.WaitHookBegin(old, harness.BecomeStandby, 1); slices.Contains(old.PIDs(), promotion.PID) {
				t.Error("become_active was still running when the demotion began")
			}
			if run := g.WaitHook(old, harness.BecomeStandby, 1); !run.OK() {
				t.Errorf("the demotion failed: %+v", run)
			}
			g.WaitActive(next)
		})
	}
}

func TestGuardSeesAnInterruptedDemotionThrough(t *testing.T) {
	t.Parallel()
	for name, demotions := range map[string]int{"supervisor killed": 1, "guard killed": 2, "guard frozen": 2} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, old, next := guardedPair(t, patientTimings())
			gate, open := g.Gate()
			old.SetHook(harness.BecomeStandby, gate)
			old.SetFit(false)
			g.WaitHookBegin(old, harness.BecomeStandby, 1)
			strikes[name](g, old)
			g.WaitHookBegin(old, harness.BecomeStandby, demotions)
			open()
			g.WaitActive(next)
			wantRuns(t, g, old, harness.BecomeStandby, demotions)
			wantRuns(t, g, next, harness.TriggerFence, 0)
			if first := g.Hooks().Of(harness.BecomeStandby)[0]; demotions > 1 && first.Ended {
				t.Error("the lost guard's demotion ran on beside the new one")
			}
		})
	}
}

// The observer fails these tests if the successor raises the address before the kernel has taken it off.
func TestKernelAndProbeKeepToOneHolderWithoutTheGuard(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]struct{ deal, mend func(*harness.Node) }{
		"all killed": {func(n *harness.Node) { n.Kill() }, func(n *harness.Node) { n.Start() }},
		"all frozen": {func(n *harness.Node) { n.Freeze() }, func(n *harness.Node) { n.Thaw() }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, old, next := guardedPair(t, nil)
			mark := len(g.Hooks())
			fault.deal(old)
			g.WaitActive(next)
			wantHookOrder(t, roleChanges(g.Hooks()[mark:]), "b:trigger_fence", "b:become_active")
			fault.mend(old)
			g.Wait("a demotion to succeed", func() bool {
				return slices.ContainsFunc(g.Hooks().On(old).Of(harness.BecomeStandby), harness.HookRun.OK)
			})
			if active := g.WaitSteady(); active != next {
				t.Errorf("%s is active, want %s", active, next)
			}
		})
	}
}

func TestRestartWaitsForTheGuardsDemotion(t *testing.T) {
	t.Parallel()
	g, old, _ := guardedPair(t, patientTimings())
	gate, open := g.Gate()
	old.SetHook(harness.BecomeStandby, gate)
	mark := len(g.Hooks())
	strikes["supervisor killed"](g, old)
	old.Start()
	g.WaitLog(old, "waiting for an earlier baton's guard")
	open()
	g.WaitHook(nil, harness.BecomeActive, 2)
	active := g.WaitSteady()
	wantHookOrder(t, roleChanges(g.Hooks()[mark:]), "a:become_standby_from_active", active.Name+":become_active")
}

func TestRestartAtOnceAfterAllWereKilledInAHook(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
	n := g.Nodes[0]
	n.SetHook(harness.BecomeActive, "sleep 600")
	n.Start()
	first := g.WaitHookBegin(n, harness.BecomeActive, 1)
	g.Wait("the hook to sleep", func() bool { return len(n.PIDs("sleep")) > 0 })
	n.Kill(harness.Supervisor, harness.Guard)
	n.SetHook(harness.BecomeActive, "")
	n.Start()
	if g.WaitHookBegin(n, harness.BecomeActive, 2); slices.Contains(n.PIDs(), first.PID) {
		t.Error("the earlier become_active is still running")
	}
	g.WaitActive(n)
}

func TestSelfFenceFollowsAFailedDemotion(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		failure string
		orphan  bool
	}{
		"fails": {"exit 1", false}, "overruns": {"sleep 600", false},
		"fails, supervisor dead": {"exit 1", true}, "overruns, supervisor dead": {"sleep 600", true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// With no trigger_fence, only a demotion that succeeds lets the other node promote.
			g, old, next := guardedPair(t, harness.Settings{
				"hooks.trigger_fence": nil, "fence.wait": "10m", "hooks.become_standby_from_active.timeout": "2s",
			})
			old.SetHook(harness.BecomeStandby, "[ -e fenced ] || "+test.failure)
			old.SetHook(harness.SelfFence, "touch fenced")
			if test.orphan {
				old.Signal(syscall.SIGKILL)
			} else {
				old.SetFit(false)
			}
			g.WaitActive(next)
			wantHookOrder(t, g.Hooks().On(old).Of(harness.BecomeStandby, harness.SelfFence),
				"a:become_standby_from_active", "a:self_fence", "a:become_standby_from_active")
			wantPhrases(t, g.WaitHook(old, harness.SelfFence, 1).Env["BATON_REASON"], "the demotion failed")
		})
	}
}

func TestGuardFinishesBeforePID1Exits(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Settings: patientTimings()})
	n := g.Nodes[0]
	cmd := n.Command("run", "-c", n.ConfigFile)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNS}
	cmd.Env, cmd.Path = append(cmd.Env, asContainerInit+"=1"), "/proc/self/exe"
	n.StartCommand(cmd)
	g.WaitActive(n)
	gate, open := g.Gate()
	n.SetHook(harness.BecomeStandby, gate)
	var supervisor []int
	g.Wait("one supervisor", func() bool {
		supervisor = slices.DeleteFunc(n.PIDs(harness.Supervisor), func(pid int) bool { return pid == n.PID() })
		return len(supervisor) == 1
	})
	g.Must(syscall.Kill(supervisor[0], syscall.SIGKILL))
	g.WaitHookBegin(n, harness.BecomeStandby, 1)
	g.Stays(300*time.Millisecond, "PID 1 to wait, with the address off", func() bool { return n.Running() && !n.Holds() })
	open()
	if code := n.WaitExit(); code != 128+int(syscall.SIGKILL) {
		t.Errorf("exit status %d, want that of SIGKILL", code)
	}
	waitProvenStopped(g, n)
}
