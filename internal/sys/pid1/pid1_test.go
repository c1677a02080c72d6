package pid1

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/hooks"
)

// TestMain doubles as the program in the container.
func TestMain(m *testing.M) {
	role := os.Getenv("TEST_ROLE")
	if role == "" {
		Run() // must return
		os.Exit(m.Run())
	}
	if os.Getpid() == 1 {
		check(syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""))
		// Where the kernel refuses a fresh /proc, the outer one has to do.
		_ = syscall.Mount("proc", "/proc", "proc", syscall.MS_NOSUID|syscall.MS_NODEV|syscall.MS_NOEXEC, "")
	}
	Run()
	switch role {
	case "hooks":
		runHooks()
	case "signal":
		signals := make(chan os.Signal, 1)
		signal.Notify(signals, syscall.SIGHUP, syscall.SIGTERM)
		fmt.Println("ready")
		fmt.Println(<-signals)
		fmt.Println(<-signals)
		os.Exit(7)
	case "crash":
		guard := exec.Command("/bin/sh", "-c", `printf baton-guard >/proc/self/comm; echo; read _; sleep 0.5; echo demoted >&2`)
		guard.Stderr = os.Stdout
		_, err := guard.StdinPipe()
		check(err)
		ready, err := guard.StdoutPipe()
		check(err)
		check(guard.Start())
		_, err = ready.Read(make([]byte, 1))
		check(err)
		check(syscall.Kill(os.Getpid(), syscall.SIGKILL))
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func runHooks() {
	seen := 0
	for range 1000 {
		if res := hooks.Run(context.Background(), hooks.Spec{Command: hooks.Command{Shell: "sleep 300 & exit 3"}}); res.ExitCode == 3 {
			seen++
		}
	}
	left := strays()
	for deadline := time.Now().Add(time.Minute); left > 0 && time.Now().Before(deadline); left = strays() {
		time.Sleep(10 * time.Millisecond)
	}
	fmt.Printf("%d seen, %d left\n", seen, left)
}

// strays counts this namespace's processes, zombies included, beyond init and us.
func strays() int {
	ours, err := os.Readlink("/proc/self/ns/pid")
	check(err)
	links, _ := filepath.Glob("/proc/[0-9]*/ns/pid")
	count := -2
	for _, link := range links {
		if theirs, _ := os.Readlink(link); theirs == ours {
			count++
		}
	}
	return count
}

func container(t *testing.T, role string) (*exec.Cmd, *bufio.Scanner) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	t.Cleanup(cancel)
	self, err := os.Executable()
	check(err)
	cmd := exec.CommandContext(ctx, self)
	cmd.Env, cmd.Stderr = append(os.Environ(), "TEST_ROLE="+role), os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID | syscall.CLONE_NEWNS}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	out, err := cmd.StdoutPipe()
	check(err)
	if err := cmd.Start(); err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatalf("cannot make a PID namespace: %v", err)
		}
		t.Skipf("cannot make a PID namespace: %v", err)
	}
	return cmd, bufio.NewScanner(out)
}

func expect(t *testing.T, out *bufio.Scanner, want string) {
	t.Helper()
	if !out.Scan() || strings.TrimSpace(out.Text()) != want {
		t.Fatalf("got %q, want %q", out.Text(), want)
	}
}

func expectExit(t *testing.T, cmd *exec.Cmd, want int) {
	t.Helper()
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != want {
		t.Fatalf("got %v, want exit %d", err, want)
	}
}

func TestThousandForkingHooks(t *testing.T) {
	t.Parallel()
	cmd, out := container(t, "hooks")
	expect(t, out, "1000 seen, 0 left")
	expectExit(t, cmd, 0)
}

func TestSignalsAndExitCodePassThrough(t *testing.T) {
	t.Parallel()
	cmd, out := container(t, "signal")
	expect(t, out, "ready")
	for _, sig := range []syscall.Signal{syscall.SIGHUP, syscall.SIGTERM} {
		check(cmd.Process.Signal(sig))
		expect(t, out, sig.String())
	}
	expectExit(t, cmd, 7)
}

func TestGuardFinishesAfterACrash(t *testing.T) {
	t.Parallel()
	cmd, out := container(t, "crash")
	expect(t, out, "demoted")
	expectExit(t, cmd, 137)
}
