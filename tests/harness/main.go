// Package harness runs groups of real baton processes for tests, on a lab
// network of their own with a real etcd.
//
//	func TestCut(t *testing.T) {
//		t.Parallel()
//		g := harness.New(t, harness.Options{})
//		old := g.WaitSteady()
//		old.Cut()
//		next := g.WaitSuccessor(old)
//		g.WaitHook(next, harness.TriggerFence, 1)
//	}
//
// Methods fail the test rather than return errors, so call them from the
// test's goroutine. Node.Host, Group.Lab and Group.Etcd are the lab's own, for
// all that has no short cut here; pass their errors to Group.Must. To act
// before the nodes start, set Options.Manual.
//
// An observer checks both of baton's promises in every group, from the kernel's
// address events and the hook log, and fails the test if one is broken. In a
// Gated group it also calls each node's server, to see whether its gate is shut. When a
// test fails, all logs are printed; HARNESS_LOGS=1 prints them always.
// HARNESS_BINARY names a baton binary to use in place of a fresh build.
//
// The package's TestMain must call Main. Tests then run in a PID namespace with
// a private /dev/shm, which holds all their files, so nothing outlives them.
package harness

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	// With the product linked in, `go test` runs again after any change to it.
	_ "baton/internal/cli"
	"baton/internal/sim/lab"
	"baton/internal/sim/lab/netns"
)

// T is the part of *testing.T that the harness needs.
type T interface {
	Helper()
	Cleanup(func())
	Failed() bool
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
}

// parallelism suits tests that mostly sleep. The -parallel flag overrides it.
const parallelism = "10"

var (
	errNoNamespaces = fmt.Errorf("TestMain must call harness.Main")
	sourceDir       string
	binaryDir       string
)

// Main is the TestMain of a package that uses the harness.
func Main(m interface{ Run() int }) {
	lab.ServeEtcdIfAsked()
	errNoNamespaces = netns.Enter()
	sourceDir, _ = os.Getwd()
	_ = flag.Set("test.parallel", parallelism) // a program that is no test has no such flag
	code := m.Run()
	if binaryDir != "" {
		_ = os.RemoveAll(binaryDir)
	}
	os.Exit(code)
}

// Unavailable skips the test because the machine lacks something, or fails it under CI=true.
func Unavailable(t T, reason error) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%v", reason)
	}
	t.Skipf("%v", reason)
}

// NeedNamespaces calls Unavailable where no lab can be made. New calls it.
func NeedNamespaces(t T) {
	t.Helper()
	if errNoNamespaces != nil {
		Unavailable(t, errNoNamespaces)
	}
}

// Binary returns the path of a static baton binary, built once for each run.
func Binary(t T) string {
	t.Helper()
	path, err := build()
	if err != nil {
		t.Fatalf("build baton: %v", err)
	}
	return path
}

var build = sync.OnceValues(func() (_ string, err error) {
	if binaryDir, err = os.MkdirTemp(netns.TempDir(), "baton-bin-"); err != nil {
		return "", err
	}
	if err := os.Chmod(binaryDir, 0o755); err != nil { // some tests run it as another user
		return "", err
	}
	path := filepath.Join(binaryDir, "baton")
	cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", path, "baton")
	if given := os.Getenv("HARNESS_BINARY"); given != "" {
		cmd = exec.Command("cp", given, path)
	}
	cmd.Dir, cmd.Env = sourceDir, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w\n%s", err, out)
	}
	return path, nil
})

// Environ returns an environment for baton: this one, with the binary first on
// PATH and without whatever could configure or divert it.
func Environ(t T) []string {
	t.Helper()
	return environWith(Binary(t))
}

func environWith(binary string) []string {
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(strings.ToUpper(entry), "=")
		return strings.HasPrefix(name, "BATON_") || strings.HasPrefix(name, "NETNS_") ||
			strings.HasSuffix(name, "_PROXY") || name == "NOTIFY_SOCKET" || name == "PATH"
	})
	return append(env, "PATH="+filepath.Dir(binary)+":"+os.Getenv("PATH"))
}
