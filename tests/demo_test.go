package tests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// demoRun is `baton demo` on a host of its own, with a temporary folder of its own.
type demoRun struct {
	g       *harness.Group
	host    *lab.Host
	process *lab.Process
	tmp     string
	log     string
}

// demoModes alter how the demo is started.
var demoModes = map[string]func(*exec.Cmd){
	"as root": func(*exec.Cmd) {},
	// Any id but 0 loses its capabilities at exec.
	"as a user": func(cmd *exec.Cmd) { inUserNamespace(cmd, 1000) },
	// The limit belongs to the new user namespace, and binds only what is inside it.
	"without namespaces": func(cmd *exec.Cmd) {
		inUserNamespace(cmd, 0)
		cmd.Path = "/bin/sh"
		cmd.Args = append([]string{"sh", "-c", `echo 0 >/proc/sys/user/max_net_namespaces && exec "$@"`, "sh"}, cmd.Args...)
	},
}

func inUserNamespace(cmd *exec.Cmd, id int) {
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER,
		UidMappings: []syscall.SysProcIDMap{{ContainerID: id, HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{ContainerID: id, HostID: os.Getegid(), Size: 1}},
	}
}

func startDemo(t *testing.T, mode string) *demoRun {
	t.Helper()
	g := harness.New(t, harness.Options{Nodes: harness.None, EtcdMembers: harness.None})
	trial := exec.Command("/bin/true")
	demoModes[mode](trial)
	if err := trial.Run(); err != nil {
		harness.Unavailable(t, fmt.Errorf("cannot run a program %s: %w", mode, err))
	}
	d := &demoRun{g: g, host: g.Operator, tmp: t.TempDir(), log: filepath.Join(g.Dir, "demo.log")}
	cmd := g.Command("demo")
	// The demo must not heed settings that are meant for a real group.
	cmd.Env = append(cmd.Env, "TMPDIR="+d.tmp, "BATON_NODE=x")
	demoModes[mode](cmd)
	d.process = g.Background(d.host, cmd, d.log)
	return d
}

func (d *demoRun) output() string {
	text, _ := os.ReadFile(d.log)
	return string(text)
}

// descendants returns the /proc entries of every process below the demo.
func (d *demoRun) descendants() []string {
	found := []string{fmt.Sprint("/proc/", d.process.PID)}
	for i := 0; i < len(found); i++ {
		lists, _ := filepath.Glob(found[i] + "/task/*/children")
		for _, list := range lists {
			children, _ := os.ReadFile(list)
			for pid := range strings.FieldsSeq(string(children)) {
				found = append(found, "/proc/"+pid)
			}
		}
	}
	return found[1:]
}

func (d *demoRun) wantNoFiles(t *testing.T) {
	t.Helper()
	if left, err := os.ReadDir(d.tmp); err != nil || len(left) > 0 {
		t.Errorf("files left behind: %v, %v", left, err)
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	for mode := range demoModes {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			d := startDemo(t, mode)
			d.g.Wait("the demo to end", func() bool { return !d.process.Running() })
			if code := d.process.ExitCode(); code != 0 {
				t.Fatalf("exit status %d", code)
			}
			story := regexp.MustCompile(`(?s)Stopping . cleanly.*serves, after.*Cutting . off.*serves, after.*` +
				`Reconnecting.*are standbys.*clean stop +[\d.]+ m?s\n +cut off +[\d.]+ s\n`)
			out, loopback := d.output(), mode == "without namespaces"
			if !story.MatchString(out) || strings.Contains(out, "hooks only") != loopback || strings.Contains(out, "raises 192.0.2.100") == loopback {
				t.Error("the output does not tell the story")
			}
			d.wantNoFiles(t)
		})
	}
}

func TestDemoLeavesNothingWhenInterrupted(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		mode string
		sig  syscall.Signal
	}{{"as a user", syscall.SIGINT}, {"as a user", syscall.SIGKILL}, {"as root", syscall.SIGKILL}, {"without namespaces", syscall.SIGINT}} {
		t.Run(c.mode+" "+c.sig.String(), func(t *testing.T) {
			t.Parallel()
			d := startDemo(t, c.mode)
			d.g.Wait("the demo's group to run", func() bool { return strings.Contains(d.output(), "Cutting") || !d.process.Running() })
			processes := d.descendants()
			if len(processes) < 3 {
				t.Fatalf("the demo has only the processes %v", processes)
			}
			d.g.Must(d.process.Signal(c.sig))
			if code := d.process.ExitCode(); c.sig == syscall.SIGINT && (code != 1 || !strings.Contains(d.output(), "interrupted")) {
				t.Errorf("exit status %d", code)
			}
			for _, process := range processes {
				d.g.Wait(process+" to end", func() bool { _, err := os.Stat(process); return err != nil })
			}
			d.wantNoFiles(t)
		})
	}
}
