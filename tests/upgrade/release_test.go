//go:build system

package upgrade

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"baton/internal/sim/lab/netns"
	"baton/tests/harness"
)

const (
	oldCommit  = "20d1f68bc37c09c11652335b7f37635ce660fc55"
	oldVersion = "old-release"
)

func TestMain(m *testing.M) { harness.Main(m) }

// buildOld leaves its files in the tests' private folder, which goes when they end.
var buildOld = sync.OnceValues(func() (string, error) {
	dir, err := os.MkdirTemp(netns.TempDir(), "baton-old-")
	if err != nil {
		return "", err
	}
	archive, binary := filepath.Join(dir, "source.tar"), filepath.Join(dir, "old")
	for _, step := range []struct {
		dir  string
		argv []string
	}{
		{"../..", []string{"git", "archive", "--output", archive, oldCommit}},
		{dir, []string{"tar", "-xf", archive}},
		{dir, []string{"go", "build", "-buildvcs=false", "-ldflags=-s -w -X baton/internal/version.version=" + oldVersion, "-o", binary, "baton"}},
	} {
		cmd := exec.Command(step.argv[0], step.argv[1:]...)
		cmd.Dir, cmd.Env = step.dir, append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off")
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("%s: %w\n%s", strings.Join(step.argv, " "), err, out)
		}
	}
	return binary, nil
})

// releases are values for Node.Binary: a node goes from one to the other, or the role does.
type releases struct{ from, to string }

// bothWays runs a test as an upgrade and as a downgrade.
func bothWays(t *testing.T, test func(*testing.T, releases)) {
	t.Parallel()
	harness.NeedNamespaces(t)
	old, err := buildOld()
	if err != nil {
		t.Fatalf("cannot build the old release; a shallow clone needs `git fetch --unshallow`: %v", err)
	}
	for name, r := range map[string]releases{"old to new": {from: old}, "new to old": {to: old}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, r)
		})
	}
}

// start returns a steady group in which a is active and runs r.from, as do those named. The others run r.to.
func (r releases) start(t *testing.T, opts harness.Options, alsoFrom ...string) (g *harness.Group, a, b *harness.Node) {
	opts.Manual = true
	g = harness.New(t, opts)
	for _, n := range g.Nodes {
		n.Binary = r.to
	}
	for _, name := range append(alsoFrom, "a") {
		g.Node(name).Binary = r.from
	}
	g.StartWithActive(g.Node("a"))
	return g, g.Node("a"), g.Node("b")
}

// mustRun runs a command with the node's own release.
func mustRun(t *testing.T, n *harness.Node, args ...string) string {
	t.Helper()
	result := n.Run(args...)
	if result.Code != 0 {
		t.Fatalf("on %s: %s", n, result)
	}
	return result.Stdout
}

func wantRuns(t *testing.T, g *harness.Group, n *harness.Node, hook harness.Hook, want int) {
	t.Helper()
	if got := len(g.Hooks().On(n).Of(hook)); got != want {
		t.Errorf("%s ran %d times on %s, want %d: %v", hook, got, n, want, g.Hooks().Names())
	}
}
