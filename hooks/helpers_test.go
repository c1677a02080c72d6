package hooks_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/hooks"
	"baton/internal/guard/ledger"
	"baton/internal/sys/proc"
)

// TestMain doubles as a supervisor that runs one hook and exits.
func TestMain(m *testing.M) {
	if user := os.Getenv("TEST_HOOK_USER"); user != "" {
		superviseAs(user, os.Getenv("TEST_HOOK"))
		os.Exit(0)
	}
	if script := os.Getenv("TEST_HOOK"); script != "" {
		spec := hooks.Spec{Command: hooks.Command{Shell: script}, CaptureStdout: true}
		fmt.Print(runRecorded(context.Background(), ledger.New("ledger"), spec).Stdout)
		os.Exit(0)
	}
	os.Exit(m.Run())
}

func supervisor(t *testing.T, dir, script string) *exec.Cmd {
	t.Helper()
	self, err := os.Executable()
	must(t, err)
	cmd := exec.CommandContext(t.Context(), self)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "TEST_HOOK="+script)
	return cmd
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !ok(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

func exists(dir, name string) bool {
	_, err := os.Stat(filepath.Join(dir, name))
	return err == nil
}

// pidIn waits for a hook to write a pid, and kills that process after the test.
func pidIn(t *testing.T, dir, name string) (pid int) {
	t.Helper()
	eventually(t, "pid in "+name, func() bool {
		data, _ := os.ReadFile(filepath.Join(dir, name))
		pid, _ = strconv.Atoi(strings.TrimSpace(string(data)))
		return pid > 1
	})
	if first, err := proc.Read(pid); err == nil {
		t.Cleanup(func() {
			if now, err := proc.Read(pid); err == nil && now.Start == first.Start {
				_ = syscall.Kill(pid, syscall.SIGKILL)
			}
		})
	}
	return pid
}

func alive(pid int) bool {
	p, err := proc.Read(pid)
	return err == nil && !p.Dead
}

// writeScript keeps forks out while the file is open: a child that briefly
// held it open for writing would make exec fail with "text file busy".
func writeScript(t *testing.T, dir, name, text string, mode os.FileMode) {
	t.Helper()
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), mode))
}

// runRecorded runs a hook that must be in the ledger, if there is one.
func runRecorded(ctx context.Context, l *ledger.Ledger, spec hooks.Spec) hooks.Result {
	if l == nil {
		return hooks.Run(ctx, spec)
	}
	return l.Run(ctx, spec, false, func(string) {})
}
