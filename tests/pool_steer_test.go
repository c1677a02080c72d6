//go:build long || system

package tests

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"baton/tests/harness"
)

// steer runs a command on the pool's folder.
func (p *hostPool) steer(args ...string) harness.Result {
	return p.Run(append(args, "-c", p.folder, "--endpoints", strings.Join(p.Etcd.Endpoints(), ","))...)
}

func (p *hostPool) wantCounts(a, b, c int) {
	p.t.Helper()
	if p.count("a") != a || p.count("b") != b || p.count("c") != c {
		p.t.Fatalf("want %d, %d and %d services on a, b and c, got %v", a, b, c, p.where())
	}
}

func TestPoolIsDrainedWithinItsMemoryAndFilledAgain(t *testing.T) {
	t.Parallel()
	p := newHostPool(t, false)
	p.capacities("16GiB", "5GiB", "4GiB")
	// Only one packing takes the first four. Left to themselves, they would all make for b.
	for name, size := range map[string]string{"s0": "1GiB", "s1": "2GiB", "s2": "3GiB", "s3": "3GiB", "huge": "6GiB"} {
		p.add(name, "resources: {memory: "+size+"}")
	}
	p.crowd()
	wantResult(t, p.steer("maintenance", "d", "on", "--all"), 1, "the nodes are: a, b, c")

	for range 2 { // the second time finds the work done
		wantResult(t, p.steer("maintenance", "a", "on", "--all"), 1, "huge: refused", "no other node has the memory", "Done: 4 of 5. Refused or failed: huge.")
		if got := p.where(); got["huge"] != "a" || got["s1"] != "b" || got["s0"] != "c" || got["s2"] == got["s3"] || len(p.log()) != 5+2*4 {
			t.Fatalf("the hooks ran as %v", p.log())
		}
	}
	wantResult(t, p.steer("rebalance"), 0, "Nothing to move", "s0, s1, s2, s3")

	p.settle()
	wantResult(t, p.steer("maintenance", "a", "off", "--all"), 0, "Done: 5 of 5.")
	p.wantCounts(5, 0, 0)
}

func TestPoolIsPausedAndRebalanced(t *testing.T) {
	t.Parallel()
	p := newHostPool(t, false)
	for i := range 6 {
		p.add(fmt.Sprint("s", i))
	}
	p.crowd()
	wantResult(t, p.steer("pause", "--all"), 0, "[6/6]", "Done: 6 of 6.")
	wantResult(t, p.steer("rebalance"), 0, "Nothing to move", "Cannot be moved: s0, s1, s2, s3, s4, s5.")
	wantResult(t, p.steer("resume", "--all"), 0, "Done: 6 of 6.")
	p.MustRun("pause", "--service", "s0")
	p.Must(os.Remove(filepath.Join(p.folder, "s0.yaml"))) // it runs on, and a command need not have its file
	p.settle()

	wantResult(t, p.steer("rebalance", "--dry-run"), 0, "s1       a     b", "Cannot be moved: s0.", "Nothing was moved")
	if len(p.log()) != 6 {
		t.Fatalf("the hooks ran as %v", p.log())
	}
	wantResult(t, p.steer("rebalance"), 0, "Done: 4 of 4.")
	if p.wantCounts(2, 2, 2); p.where()["s0"] != "a" || len(p.log()) != 6+2*4 {
		t.Errorf("the hooks ran as %v", p.log())
	}
	wantResult(t, p.steer("rebalance"), 0, "Nothing to move")
	wantResult(t, p.steer("resume", "--all"), 0, "s0: the group is resumed", "Done: 6 of 6.")
}

func TestPoolDrainThatIsInterruptedIsRunAgain(t *testing.T) {
	t.Parallel()
	p := newHostPool(t, false)
	for i := range 4 {
		p.add(fmt.Sprint("s", i))
	}
	a := p.crowd()
	hold, output := filepath.Join(p.Dir, "hold"), filepath.Join(p.Dir, "drain.log")
	p.Must(os.WriteFile(hold, nil, 0o644))
	a.Script("systemctl", fmt.Sprintf(`echo "$1 $2 a" >>%s; for i in $(seq 600); do test -e %s || break; sleep 0.1; done`, p.logFile(), hold))
	printed := func(text string) bool {
		got, _ := os.ReadFile(output) // there is none at first
		return strings.Contains(string(got), text)
	}
	drain := p.Background(p.Operator, p.Command("maintenance", "a", "on", "--all", "--parallel", "1"), output)
	p.Wait("the first demotion", func() bool { return slices.Contains(p.log(), "stop s0 a") })
	p.Must(drain.Signal(syscall.SIGINT))
	p.Wait("the command to notice", func() bool { return printed("interrupted") })
	p.Must(os.Remove(hold))
	p.Wait("its summary", func() bool { return printed("Done: 1 of 4. Not tried: 3. Run the same command again") })
	p.wantCounts(3, 1, 0)

	wantResult(t, p.steer("maintenance", "a", "on", "--all"), 0, "Done: 4 of 4.")
	p.wantCounts(0, 2, 2)
}

func TestPoolLetsInOnlyTheNewServicesThatLeaveRoomForAFailure(t *testing.T) {
	t.Parallel()
	p := newHostPool(t, false)
	p.capacities("4GiB", "4GiB", "4GiB")
	names := []string{"s0", "s1", "s2"}
	for _, name := range names {
		p.add(name, "resources: {memory: 3GiB}", "min_failures_tolerated: 1")
	}
	p.start(p.Nodes...)
	p.Wait("two services to start", func() bool { return len(p.where()) >= 2 })
	started := p.where()
	held := slices.DeleteFunc(names, func(name string) bool { return started[name] != "" })
	if len(held) != 1 {
		t.Fatalf("the hooks ran as %v", p.log())
	}
	p.waitStatus(held[0], "to say why it waits", func(s harness.Status) bool {
		return strings.Contains(s.Blocked, "min_failures_tolerated is 1") && strings.Contains(s.Blocked, "would leave no node for")
	})

	// Each node asks once a second, and until the last has, the plan still finds room for the third service.
	p.WaitResult("the pool to absorb a failure", func(r harness.Result) bool {
		return r.Code == 0 && strings.Contains(r.Stdout, "absorb 1 host failure")
	}, "plan", "--require", "1")

	// The service that waits must not keep the last room from a failover, though the pool can then absorb no more.
	first := slices.Min(slices.Collect(maps.Keys(started)))
	p.waitStatus(first, "to have its witnesses", func(s harness.Status) bool {
		return len(slices.DeleteFunc(s.Members, func(m harness.Member) bool { return !m.Witness })) == 2
	})
	p.Node(started[first]).PowerOff()
	p.Wait(first+" to fail over", func() bool { return p.where()[first] != started[first] })
	if p.starts(held[0]) != 0 {
		t.Errorf("the hooks ran as %v", p.log())
	}
}
