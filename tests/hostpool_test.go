//go:build long || system

package tests

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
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

// capacities gives a, b and c their memory.
func (p *hostPool) capacities(sizes ...string) {
	for i, n := range p.Nodes {
		n.Env = append(n.Env, "BATON_CAPACITY_MEMORY="+sizes[i])
	}
}
