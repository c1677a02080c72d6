//go:build long || system

package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"baton/internal/sys/hostlock"
	"baton/tests/harness"
)

// smallRunDir gives the node a tmpfs of its own for run_dir, in the tests' mount namespace.
func smallRunDir(t *testing.T, g *harness.Group, n *harness.Node) string {
	dir := n.Path("small")
	g.Must(os.Mkdir(dir, 0o700), unix.Mount("small", dir, "tmpfs", 0, "size=1m,nr_inodes=200,mode=700"))
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	n.Set(harness.Settings{"run_dir": dir})
	return dir
}

// useUpBlocks leaves room for empty files only.
func useUpBlocks(g *harness.Group, dir string) (free func()) {
	ballast := filepath.Join(dir, "ballast")
	_ = os.WriteFile(ballast, make([]byte, 2<<20), 0o600) // it ends with ENOSPC
	return func() { g.Must(os.Remove(ballast)) }
}

// useUpInodes lowers the limit to what is in use, again if baton was just then trying for room.
func useUpInodes(g *harness.Group, dir string) (free func()) {
	limit := func(n uint64) error { return unix.Mount("", dir, "", unix.MS_REMOUNT, fmt.Sprint("nr_inodes=", n)) }
	g.Wait("run_dir to be full", func() bool {
		var fs unix.Statfs_t
		g.Must(unix.Statfs(dir, &fs))
		if limit(fs.Files-fs.Ffree) != nil {
			return false
		}
		trials, _ := filepath.Glob(dir + "/.room*")
		return len(trials) == 0 && unix.Statfs(dir, &fs) == nil && fs.Ffree == 0
	})
	return func() { g.Must(limit(200)) }
}

func pairWithSmallRunDirs(t *testing.T, settings harness.Settings) (g *harness.Group, a, b *harness.Node, dirs map[*harness.Node]string) {
	g = harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: settings})
	a, b = g.Node("a"), g.Node("b")
	dirs = map[*harness.Node]string{a: smallRunDir(t, g, a), b: smallRunDir(t, g, b)}
	g.StartWithActive(a)
	return g, a, b, dirs
}

func waitUnable(g *harness.Group, why string) {
	g.WaitStatus("a node to be shown as unable: "+why, func(s harness.Status) bool {
		return strings.Contains(string(s.Raw), "host_not_ready") && strings.Contains(string(s.Raw), why)
	})
}

func waitAllAble(g *harness.Group) {
	g.WaitStatus("all nodes to be able", func(s harness.Status) bool { return !strings.Contains(string(s.Raw), "host_not_ready") })
}

// wipeRunDir deletes run_dir in one step, so that baton's mending cannot get in the way.
func wipeRunDir(g *harness.Group, n *harness.Node) { g.Must(os.Rename(n.RunDir, n.Path("deleted"))) }

func TestReplacementGuardDemotesThoughRunDirIsGone(t *testing.T) {
	t.Parallel()
	g, a, b := guardedPair(t, patientTimings())
	mark := len(g.Hooks())
	wipeRunDir(g, a)
	strikeGuard(g, a, syscall.SIGKILL)
	g.Wait("the new guard to know the service", func() bool { return guardHasLock(a) })
	a.Signal(syscall.SIGKILL)
	g.WaitActive(b)
	wantHookOrder(t, roleChanges(g.Hooks()[mark:]), "a:become_standby_from_active", "b:become_active")
}

func guardHasLock(n *harness.Node) bool {
	for _, pid := range n.PIDs(harness.Guard) {
		fds, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
		for _, fd := range fds {
			if target, _ := os.Readlink(fd); strings.HasSuffix(target, ".lock") {
				return true
			}
		}
	}
	return false
}

func TestDeletedRunDirIsMadeAgain(t *testing.T) {
	t.Parallel()
	g, a, _ := guardedPair(t, patientTimings())
	lock := hostlock.Path(a.RunDir, harness.Service, a.Name)
	g.Undisturbed(0, func() {
		wipeRunDir(g, a)
		for _, suffix := range []string{"", ".host", ".sock", ".active"} {
			g.Wait(lock+suffix+" to be back", func() bool { _, err := os.Stat(lock + suffix); return err == nil })
		}
		wantPhrases(t, a.Run("run").Stderr, "already running here")
	})

	// The guard shares the new lock.
	gate, open := g.Gate()
	a.SetHook(harness.BecomeStandby, gate)
	strikes["supervisor killed"](g, a)
	a.Start()
	g.WaitLog(a, "waiting for an earlier baton's guard")
	open()
	g.WaitHook(nil, harness.BecomeActive, 2)
}

func TestPauseFailsAndTheServiceRunsOnWithoutItsMark(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*harness.Group, string) func(){
		"full": useUpBlocks, "no inodes": useUpInodes, "hung": (*harness.Group).Hang,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, a, b, dirs := pairWithSmallRunDirs(t, harness.RoomyTimings())
			g.Undisturbed(0, func() {
				mend := spoil(g, dirs[a])
				wantRefused(t, g, []string{"pause"}, "run_dir")
				g.Wait("the term to thaw", func() bool { return !storedTerm(g).Frozen })
				mend()
				g.MustRun("pause")
				g.MustRun("resume")
			})
			a.Kill(harness.Supervisor)
			g.WaitActive(b)
		})
	}
}

func TestDemotionNeedsNoRunDir(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*harness.Group, string) func(){"no inodes": useUpInodes, "hung": (*harness.Group).Hang} {
		for cause, end := range map[string]func(*harness.Node){
			"unfit":             func(n *harness.Node) { n.SetFit(false) },
			"stopped":           (*harness.Node).Stop,
			"supervisor killed": func(n *harness.Node) { n.Signal(syscall.SIGKILL) },
		} {
			t.Run(name+", "+cause, func(t *testing.T) {
				t.Parallel()
				g, a, b, dirs := pairWithSmallRunDirs(t, patientTimings())
				mark := len(g.Hooks())
				defer spoil(g, dirs[a])()
				end(a)
				g.WaitActive(b)
				wantHookOrder(t, roleChanges(g.Hooks()[mark:]), "a:become_standby_from_active", "b:become_active")
			})
		}
	}
}

func TestStandbyThatCouldNotTakeOverSaysSo(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		spoil func(g *harness.Group, runDir, hook string) (mend func())
		why   string
	}{
		"no inodes":    {func(g *harness.Group, dir, _ string) func() { return useUpInodes(g, dir) }, "no space left"},
		"hung run_dir": {func(g *harness.Group, dir, _ string) func() { return g.Hang(dir) }, "does not answer"},
		"hook not executable": {func(g *harness.Group, _, hook string) func() {
			g.Must(os.Chmod(hook, 0o600))
			return func() { g.Must(os.Chmod(hook, 0o700)) }
		}, "become_active cannot start"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Nodes: 2, Manual: true})
			a, b := g.Node("a"), g.Node("b")
			dir, hook := smallRunDir(t, g, b), b.Script("promote", `exec "$@"`)
			b.Set(harness.Settings{"hooks.become_active": append([]string{hook}, b.HookCommand(harness.BecomeActive)...)})
			g.StartWithActive(a)
			mend := test.spoil(g, dir, hook)
			waitUnable(g, test.why)
			mend()
			waitAllAble(g)
			a.PowerOff()
			g.WaitActive(b)
		})
	}
}

func TestStandbyTakesOverWithRoomForEmptyFilesOnly(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true})
	a, b := g.Node("a"), g.Node("b")
	useUpBlocks(g, smallRunDir(t, g, b))
	g.StartWithActive(a)
	a.PowerOff()
	g.WaitActive(b)
}

func TestStartWaitsForRunDir(t *testing.T) {
	t.Parallel()
	readOnly := func(g *harness.Group, dir string) func() {
		g.Must(unix.Mount("", dir, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
		return func() { g.Must(unix.Mount("", dir, "", unix.MS_REMOUNT, "")) }
	}
	for name, spoil := range map[string]func(*harness.Group, string) func(){
		"read-only": readOnly, "no inodes": useUpInodes, "hung": (*harness.Group).Hang,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
			n := g.Nodes[0]
			mend := spoil(g, smallRunDir(t, g, n))
			n.Start()
			g.WaitLog(n, "waiting for run_dir")
			mend()
			g.WaitActive(n)
		})
	}
}

func TestReplacementGuardEndsAPromotionThatRunDirHasForgotten(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Settings: harness.Settings{"hooks.timeout": "10m"}})
	n := g.Nodes[0]
	n.SetHook(harness.BecomeActive, "sleep 600")
	n.Start()
	promotion := g.WaitHookBegin(n, harness.BecomeActive, 1)
	g.Wait("the hook to sleep", func() bool { return len(n.PIDs("sleep")) > 0 })
	wipeRunDir(g, n)
	strikeGuard(g, n, syscall.SIGKILL)
	if g.WaitHookBegin(n, harness.BecomeStandby, 1); slices.Contains(n.PIDs(), promotion.PID) {
		t.Error("become_active was still running when the demotion began")
	}
}
