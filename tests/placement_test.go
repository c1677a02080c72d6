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
	"time"

	"baton/tests/harness"
)

func TestPlacementSpreadsADeadHostsServicesAsPlanned(t *testing.T) {
	t.Parallel()
	eachProcessModel(t, func(t *testing.T, p *hostPool) {
		for i := range 4 {
			p.add(fmt.Sprint("s", i))
		}
		a := p.crowd()
		want := p.planned("a")
		a.PowerOff()
		p.Wait("all services to leave a", func() bool { return p.count("a") == 0 })
		if got := p.where(); !maps.Equal(got, want) || p.count("b") != 2 {
			t.Fatalf("the services went to %v, and the plan was %v", got, want)
		}

		a.PowerOn()
		p.start(a)
		p.settle()
		p.Stays(time.Second, "healthy services to stay where they are", func() bool { return maps.Equal(p.where(), want) })
	})
}

func TestPlacementSpreadsOnACleanStop(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"failover", "migrate"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			eachProcessModel(t, func(t *testing.T, p *hostPool) {
				for i := range 4 {
					p.add(fmt.Sprint("s", i), "on_shutdown: "+policy)
				}
				for _, process := range p.processes[p.crowd()] {
					p.Must(process.Signal(syscall.SIGTERM))
				}
				p.Wait("all services to leave a", func() bool { return p.count("a") == 0 })
				if p.count("b") != 2 {
					t.Errorf("the services went to %v", p.where())
				}
			})
		})
	}
}

func TestPlacementNeverOvercommitsMemory(t *testing.T) {
	t.Parallel()
	p := newHostPool(t, true)
	p.capacities("6GiB", "3GiB", "3GiB")
	for _, service := range []string{"s0", "s1", "s2"} {
		p.add(service, "resources: {memory: 2GiB}")
	}
	a := p.crowd()
	p.wantPlan(1, "absorb 0 host failures. Losing a would leave no node for s2.", "--require", "1")
	p.wantPlan(0, "nowhere: no node has room")
	p.wantPlan(1, "the nodes are: a, b, c", "--without", "d")

	a.PowerOff()
	p.waitStatus("s2", "to say that it has no room", func(s harness.Status) bool {
		// Until a's lease has run out, the plan still counts on it.
		return len(s.Members) == 2 && strings.Contains(s.Blocked, "b has no room") && strings.Contains(s.Blocked, "c has no room") && strings.Contains(s.Blocked, "capacity.memory")
	})
	p.Wait("the others to start", func() bool { return p.count("a") <= 1 })
	if got := p.where(); !maps.Equal(got, map[string]string{"s0": "b", "s1": "c", "s2": "a"}) {
		t.Fatalf("the services are on %v", got)
	}
	p.wantPlan(1, "there is already no node for s2", "--require", "0")

	p.MustRun("set", "stopped", "--service", "s1")
	p.Wait("s2 to take the room that s1 left", func() bool { return p.where()["s2"] == "c" })
	if log := p.log(); !slices.Equal(log[len(log)-2:], []string{"stop s1 c", "start s2 c"}) {
		t.Errorf("the hooks ran as %v", log)
	}
	p.wantPlan(0, "absorb 0 host failures", "--require", "0")
}

// A service that fails alone is at first taken for one of a dead host's, and the others go before it.
func TestPlacementKeepsNoRoomForServicesThatStay(t *testing.T) {
	t.Parallel()
	p := newHostPool(t, true)
	p.capacities("6GiB", "3GiB", "1GiB")
	p.add("large", "resources: {memory: 3GiB}")
	p.add("small", "resources: {memory: 2GiB}")
	a := p.crowd()
	p.Must(os.WriteFile(filepath.Join(p.Dir, "broken-stop-small"), nil, 0o644), p.processes[a][1].Signal(syscall.SIGTERM))
	p.Wait("small to start on b", func() bool { return p.where()["small"] == "b" })
	if p.starts("large") != 1 {
		t.Errorf("the hooks ran as %v", p.log())
	}
}

func TestPlacementOfBestEffortServices(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*hostPool, *harness.Node){
		"power off":  func(_ *hostPool, n *harness.Node) { n.PowerOff() },
		"clean stop": func(p *hostPool, n *harness.Node) { p.Must(p.processes[n][0].Signal(syscall.SIGTERM)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newHostPool(t, false)
			p.capacities("16GiB", "4GiB", "1GiB")
			p.add("big", "resources: {memory: 3GiB}", "best_effort: true")
			p.add("broken", "best_effort: true")
			p.add("little", "resources: {memory: 1GiB}", "best_effort: true")
			p.add("protected", "resources: {memory: 2GiB}")
			a := p.crowd()
			p.wantPlan(0, "absorb 1 host failure.", "--require", "1")
			p.Must(os.WriteFile(filepath.Join(p.Dir, "broken-start-broken"), nil, 0o644))
			lose(p, a)
			for service, why := range map[string]string{"big": "make room", "broken": "its one try failed"} {
				p.waitStatus(service, "to rest", func(s harness.Status) bool { return s.State == "error" && strings.Contains(s.Blocked, why) })
			}
			p.Wait("the others to move", func() bool { return p.count("a") == 1 })
			if p.where()["protected"] != "b" || p.starts("big") != 1 || p.starts("broken") != 2 || p.starts("little") != 2 {
				t.Errorf("the hooks ran as %v", p.log())
			}
		})
	}
}

func TestPlacementExample(t *testing.T) {
	t.Parallel()
	p := newHostPool(t, false)
	p.Must(os.CopyFS(p.folder, os.DirFS("../examples/pool")))
	p.wantPlan(1, "no service is running under /baton")
	p.start(p.Nodes...)
	p.settle()
	endpoints := strings.Join(p.Etcd.Endpoints(), ",")
	p.wantPlan(0, "absorb 1 host failure.", "-c", p.folder, "--endpoints", endpoints, "--require", "1")
	p.wantPlan(1, "etcd's own quorum is not counted", "-c", "none", "--endpoints", endpoints, "--require", "2")

	lost := p.where()["db"]
	want := p.planned(lost)
	p.Node(lost).PowerOff()
	maps.DeleteFunc(want, func(_, node string) bool { return node == "" })
	p.Wait("the services to go where the plan said", func() bool {
		got := p.where()
		maps.DeleteFunc(got, func(service, _ string) bool { return want[service] == "" })
		return want["db"] != "" && maps.Equal(got, want)
	})
}
