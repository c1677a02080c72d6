package tests

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/internal/core/placement"
	"baton/internal/record"
	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// hostPool is three hosts that run the same folder. Its hooks call a systemctl that only keeps a log.
type hostPool struct {
	*harness.Group
	t         *testing.T
	folder    string
	separate  bool // one process for each service
	processes map[*harness.Node][]*lab.Process
}

func newHostPool(t *testing.T, separate bool) *hostPool {
	t.Helper()
	g := harness.New(t, harness.Options{Manual: true, HooksOnly: true, NoHooks: true, NoHealthCheck: true})
	p := &hostPool{g, t, filepath.Join(g.Dir, "services"), separate, map[*harness.Node][]*lab.Process{}}
	g.Must(os.Mkdir(p.folder, 0o755), os.WriteFile(p.logFile(), nil, 0o644))
	for _, n := range g.Nodes {
		n.Script("systemctl", fmt.Sprintf(`echo "$1 $2 %s" >>%s; ! test -e "%s/broken-$1-$2"`, n, p.logFile(), g.Dir))
		// The default timings give the best node the longest head start that there is.
		n.Env = []string{
			"PATH=" + n.Dir + ":" + os.Getenv("PATH"), "BATON_NODE=" + n.Name, "BATON_RUN_DIR=" + n.RunDir, "BATON_HOOKS_TRIGGER_FENCE=true",
			"BATON_ETCD_ENDPOINTS=" + strings.Join(g.Etcd.Endpoints(), ","),
		}
	}
	return p
}

func (p *hostPool) logFile() string { return filepath.Join(p.Dir, "systemctl.log") }

func (p *hostPool) add(service string, lines ...string) {
	text := fmt.Sprintf("service: %s\nhooks:\n  become_active: systemctl start %[1]s\n  become_standby_from_active: systemctl stop %[1]s\n", service)
	p.Must(os.WriteFile(filepath.Join(p.folder, service+".yaml"), []byte(text+strings.Join(lines, "\n")), 0o644))
}

func (p *hostPool) files() []string {
	files, err := filepath.Glob(p.folder + "/*.yaml")
	p.Must(err)
	return files
}

func (p *hostPool) start(nodes ...*harness.Node) {
	sources := []string{p.folder}
	if p.separate {
		sources = p.files()
	}
	for _, n := range nodes {
		p.processes[n] = nil
		for _, source := range sources {
			p.processes[n] = append(p.processes[n], p.Background(n.Host, n.Command("run", "-c", source), n.LogFile))
		}
	}
}

func (p *hostPool) log() []string {
	text, err := os.ReadFile(p.logFile())
	p.Must(err)
	return strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
}

// where returns the node on which each service was last started.
func (p *hostPool) where() map[string]string {
	nodes := map[string]string{}
	for _, line := range p.log() {
		if words := strings.Fields(line); words[0] == "start" {
			nodes[words[1]] = words[2]
		}
	}
	return nodes
}

func (p *hostPool) count(node string) int {
	return len(slices.DeleteFunc(slices.Collect(maps.Values(p.where())), func(n string) bool { return n != node }))
}

func (p *hostPool) starts(service string) int {
	return len(slices.DeleteFunc(p.log(), func(line string) bool { return !strings.HasPrefix(line, "start "+service+" ") }))
}

func (p *hostPool) waitStatus(service, what string, holds func(harness.Status) bool) {
	p.t.Helper()
	p.Wait(service+" "+what, func() bool {
		time.Sleep(200 * time.Millisecond) // each look starts a process
		var s harness.Status
		return json.Unmarshal([]byte(p.Run("status", "--json", "--service", service).Stdout), &s) == nil && holds(s)
	})
}

// settle waits until every service is active, with all three nodes ready for a failover.
func (p *hostPool) settle() {
	p.t.Helper()
	client, ctx := p.EtcdClient(), p.Context()
	for _, file := range p.files() {
		service := strings.TrimSuffix(filepath.Base(file), ".yaml")
		p.Wait(service+" to have two witnesses, both in sync", func() bool {
			var term record.Term
			got, err := client.Get(ctx, "/baton/"+service+"/term")
			return err == nil && len(got.Kvs) == 1 && json.Unmarshal(got.Kvs[0].Value, &term) == nil && len(term.Witnesses) == 2 && len(term.InSync) == 3
		})
	}
}

// crowd starts all services on a, and then the other hosts.
func (p *hostPool) crowd() *harness.Node {
	p.t.Helper()
	a := p.Node("a")
	p.start(a)
	p.Wait("all services to start on a", func() bool { return p.count("a") == len(p.files()) })
	p.start(p.Others(a)...)
	p.settle()
	return a
}

// planned returns where `baton plan` says that the node's services would go.
func (p *hostPool) planned(without string) map[string]string {
	p.t.Helper()
	var plan struct {
		Losses []struct{ Moves []placement.Move }
	}
	p.Must(json.Unmarshal([]byte(p.MustRun("plan", "--json", "--without", without)), &plan))
	nodes := map[string]string{}
	for _, move := range plan.Losses[0].Moves {
		nodes[move.Service] = move.To
	}
	return nodes
}

func (p *hostPool) wantPlan(code int, text string, args ...string) {
	p.t.Helper()
	if r := p.Run(append([]string{"plan"}, args...)...); r.Code != code || !strings.Contains(r.Stdout+r.Stderr, text) {
		p.t.Errorf("want exit status %d and %q, got %v", code, text, r)
	}
}

func eachProcessModel(t *testing.T, test func(*testing.T, *hostPool)) {
	t.Helper()
	for name, separate := range map[string]bool{"one process": false, "many processes": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newHostPool(t, separate))
		})
	}
}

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

// capacities gives a, b and c their memory.
func (p *hostPool) capacities(sizes ...string) {
	for i, n := range p.Nodes {
		n.Env = append(n.Env, "BATON_CAPACITY_MEMORY="+sizes[i])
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
