package ledger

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
	"baton/internal/sys/proc"
)

// TestMain doubles as a supervisor that runs one hook and exits.
func TestMain(m *testing.M) {
	if script := os.Getenv("TEST_HOOK"); script != "" {
		spec := hooks.Spec{Command: hooks.Command{Shell: script}, CaptureStdout: true}
		if os.Getenv("TEST_DIE_BEFORE_RELEASE") != "" {
			spec.MayStart = func() bool { os.Exit(0); return true }
		}
		fmt.Print(New("ledger").Run(context.Background(), spec, false, func(string) {}).Stdout)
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
