//go:build system

// Package examples runs the folders under examples/ as they are shipped.
package examples

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"baton/tests/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

func need(t *testing.T, program, debianPackage string) {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		harness.Unavailable(t, fmt.Errorf("%w: install the package %s", err, debianPackage))
	}
}

// deploy gives every node its own copy of an example, and starts none.
// Only the node's name, its run_dir and etcd's endpoints are overridden.
func deploy(t *testing.T, example, service string, opts harness.Options) *harness.Group {
	t.Helper()
	opts.Manual, opts.NoHooks, opts.Settings = true, true, harness.Settings{"service": service}
	g := harness.New(t, opts)
	for _, n := range g.Nodes {
		install(t, example, n.Path("example"))
		n.ConfigFile = n.Path("example/baton.yaml")
		n.Env = []string{"BATON_NODE=" + n.Name, "BATON_RUN_DIR=" + n.RunDir, "BATON_ETCD_ENDPOINTS=" + strings.Join(g.Etcd.Endpoints(), ",")}
	}
	return g
}

func install(t *testing.T, example, to string) {
	t.Helper()
	if err := harness.CopyScripts(to, filepath.Join("../../examples", example)); err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func startWithActive(g *harness.Group, first *harness.Node) {
	first.Start()
	g.WaitActive(first)
	g.Start()
	waitWitnesses(g, first)
}

func waitWitnesses(g *harness.Group, active *harness.Node) {
	for _, n := range g.Others(active) {
		g.WaitStatus(n.Name+" to be a fit witness", func(s harness.Status) bool { return s.Member(n).FitActive && s.Member(n).Witness })
	}
}
