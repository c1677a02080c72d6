package hooks_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"baton/hooks"
	"baton/internal/hookcheck"
)

// sharedFolder is one that any user can write to. Its tests need root.
func sharedFolder(t *testing.T) string {
	t.Helper()
	if os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		t.Skip("changing the user needs root")
	}
	dir := t.TempDir()
	must(t, os.Chmod(filepath.Dir(dir), 0o755))
	must(t, os.Chmod(dir, 0o777))
	return dir
}

// runAsUnit runs a script as user, under a supervisor that is not root and has only the given capabilities.
func runAsUnit(t *testing.T, dir, user, script string, capabilities ...uintptr) string {
	t.Helper()
	cmd := supervisor(t, dir, script)
	cmd.Path = "/proc/self/exe" // its folder is closed to others
	cmd.Env = append(cmd.Env, "TEST_HOOK_USER="+user)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1, Gid: 1, Groups: []uint32{4242}}, AmbientCaps: capabilities}
	out, err := cmd.CombinedOutput()
	must(t, err)
	return string(out)
}

// superviseAs is that supervisor. Its later commands show whether it has kept its capabilities.
func superviseAs(user, script string) {
	res := hooks.Run(context.Background(), hooks.Spec{Command: hooks.Command{Shell: script, User: user, Timeout: time.Minute}, CaptureStdout: true})
	fmt.Printf("%s%s\n", res.Stdout, res)
	threads, _ := filepath.Glob("/proc/self/task/*/status")
	for _, thread := range threads {
		status, _ := os.ReadFile(thread)
		if text := string(status); strings.Contains(text, "CapAmb:\t0000000000000000") || !strings.Contains(text, "Uid:\t1\t1\t1\t1") || !strings.Contains(text, "Groups:\t4242") {
			fmt.Println("a thread has changed")
		}
	}
}

var enough = []uintptr{unix.CAP_SETUID, unix.CAP_SETGID, unix.CAP_KILL, unix.CAP_NET_ADMIN}

func TestAUsersCommandHasItsIdentityAndNoCapabilities(t *testing.T) {
	t.Parallel()
	dir := sharedFolder(t)
	const script = `id -un; id -G; echo $HOME $USER $LOGNAME >/dev/stdout; grep -E '^Cap(Inh|Prm|Eff|Amb)' /proc/self/status | cut -f2 | uniq`
	login, err := exec.CommandContext(t.Context(), "sh", "-c", `echo nobody; id -G nobody; echo ~nobody nobody nobody`).Output()
	must(t, err)
	want := string(login) + "0000000000000000\nexit 0\n"
	if got := runAsUnit(t, dir, "nobody", script, enough...); got != want {
		t.Errorf("under a unit: got %q, want %q", got, want)
	}
	res := hooks.Run(t.Context(), hooks.Spec{Command: hooks.Command{Argv: []string{"sh", "-c", script}, User: "65534"}, CaptureStdout: true})
	if got := fmt.Sprintf("%s%s\n", res.Stdout, res); got != want {
		t.Errorf("under root: got %q, want %q", got, want)
	}
	if got := runAsUnit(t, dir, "1", script, unix.CAP_NET_ADMIN); !strings.HasSuffix(got, "\n0000000000000000\nexit 0\n") {
		t.Errorf("as the supervisor's own user: %q", got)
	}
}

func TestAMissingPrivilegeIsNamed(t *testing.T) {
	t.Parallel()
	dir := sharedFolder(t)
	got := runAsUnit(t, dir, "nobody", "touch ran", unix.CAP_SETUID, unix.CAP_SETGID)
	if !strings.Contains(got, "baton needs CAP_KILL;") || exists(dir, "ran") {
		t.Errorf("got %q", got)
	}
}

func TestAnotherUsersOrphanIsKilled(t *testing.T) {
	t.Parallel()
	dir := sharedFolder(t)
	// The supervisor may not even look into the program's folder.
	must(t, os.Mkdir(filepath.Join(dir, "own"), 0o700))
	must(t, os.Chown(filepath.Join(dir, "own"), 65534, 65534))
	writeScript(t, dir, "own/start", "#!/bin/sh\n(setsid sh -c 'echo $$ >worker; exec sleep 300' &)\nuntil [ -s worker ]; do sleep 0.01; done\nexit 127", 0o755)
	got := runAsUnit(t, dir, "nobody", "own/start", enough...)
	if worker := pidIn(t, dir, "worker"); got != "exit 127\n" || alive(worker) {
		t.Errorf("result %q, worker alive: %v", got, alive(worker))
	}
}

func TestWhatAUserCannotReachIsFoundBeforehand(t *testing.T) {
	t.Parallel()
	dir := sharedFolder(t)
	writeScript(t, dir, "private", "#!/bin/sh\n", 0o700)
	if err := hookcheck.Validate(hooks.Command{Shell: "./private", User: "nobody"}, dir); err == nil || !strings.Contains(err.Error(), "not executable by user 65534") {
		t.Errorf("a private script: %v", err)
	}
	settings := filepath.Join(dir, "private")
	for script, want := range map[string]int{"baton data list": 1, "ls /etc/baton/": 0} {
		if got := hookcheck.OutOfReach(hooks.Command{Shell: script, User: "nobody"}, dir, settings); len(got) != want {
			t.Errorf("%s: %q", script, got)
		}
	}
	must(t, os.Chmod(dir, 0o700))
	if got := hookcheck.OutOfReach(hooks.Command{Shell: "true", User: "nobody"}, dir); len(got) != 1 || !strings.Contains(got[0], "cannot enter") {
		t.Errorf("a closed folder: %q", got)
	}
}
