//go:build system

package examples

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"baton/tests/harness"
)

func TestSystemFenceAgentGatesFailover(t *testing.T) {
	t.Parallel()
	need(t, "fence_dummy", "fence-agents")
	g := deploy(t, "fence-agent", "app", harness.Options{Nodes: 2})
	a, b := g.Node("a"), g.Node("b")
	outlet, options := filepath.Join(g.Dir, "outlet-a"), b.Path("example/nodes/a.conf")
	write(t, outlet, "on")
	write(t, options, "agent=fence_dummy\ntype=fail\npower_timeout=1\n")
	startWithActive(g, a)

	a.PowerOff()
	g.WaitLog(b, "fence_dummy could not power a off")
	if moves := g.History().Moves(); strings.Contains(strings.Join(moves, " "), "+b") {
		t.Fatalf("b took the address with a not fenced: %v", moves)
	}

	write(t, options, "agent=fence_dummy\nstatus_file="+outlet+"\n")
	g.WaitHolder(b)
	if state, err := os.ReadFile(outlet); err != nil || string(state) != "off" {
		t.Fatalf("b holds the address, and a's outlet is %q (%v)", state, err)
	}
}

func TestSystemFenceAgentVerdicts(t *testing.T) {
	t.Parallel()
	need(t, "fence_dummy", "fence-agents")
	const dummy, secret = "agent=fence_dummy\nstatus_file=outlet\n", "s3cret $(word)"
	for name, c := range map[string]struct {
		args, target, options, before, after, says string
		ok                                         bool
	}{
		"already off":          {"off", "a", dummy, "off", "off", "Status: OFF", true},
		"untidy file":          {"off", "a", " agent=fence_dummy\r\naction=reboot\r\nstatus_file=outlet", "on", "off", "Status: OFF", true},
		"misspelt password":    {"off", "a", dummy + "pasword=" + secret, "on", "off", "pasword=...", true},
		"status only looks":    {"status a", "", dummy, "on", "on", "Status: ON", true},
		"exit 0, nothing done": {"off", "a", dummy + "version=1", "on", "on", "does not confirm", false},
		"unknown state":        {"off", "a", dummy, "smoking", "smoking", "could not power a off", false},
		"unknown target":       {"off", "z", dummy, "on", "on", "z.conf is missing", false},
		"no target":            {"off", "", dummy, "on", "on", "not a node's name", false},
		"a path as target":     {"off", "../nodes/a", dummy, "on", "on", "not a node's name", false},
		"no agent":             {"off", "a", "status_file=outlet", "on", "on", "names no agent", false},
		"missing agent":        {"off", "a", "agent=fence_absent", "on", "on", "not installed", false},
		"huge file":            {"off", "a", dummy + strings.Repeat("#\n", 40000), "on", "on", "64 KiB", false},
	} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "example")
			install(t, "fence-agent", dir)
			write(t, filepath.Join(dir, "nodes/a.conf"), c.options)
			write(t, filepath.Join(dir, "outlet"), c.before)
			cmd := exec.CommandContext(t.Context(), "./fence.sh", strings.Fields(c.args)...)
			cmd.Dir, cmd.Env = dir, append(os.Environ(), "BATON_FENCE_TARGET="+c.target)
			out, err := cmd.CombinedOutput()
			if (err == nil) != c.ok || !strings.Contains(string(out), c.says) || strings.Contains(string(out), secret) {
				t.Errorf("want success %t, %q and no password; got %v:\n%s", c.ok, c.says, err, out)
			}
			if state, err := os.ReadFile(filepath.Join(dir, "outlet")); err != nil || string(state) != c.after {
				t.Errorf("the outlet is %q (%v), want %q", state, err, c.after)
			}
		})
	}
}
