package hooks_test

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"baton/hooks"
	"baton/internal/guard/ledger"
	"baton/internal/hookcheck"
	"baton/internal/sys/program"
)

func TestOutcomes(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	writeScript(t, dir, "plain.sh", `echo no shebang "$1"; exit 4`, 0o755)
	for want, c := range map[string]hooks.Command{
		"exit 0":                       {Shell: "cat; echo fine"},
		"exit 3: cause | bye":          {Shell: "echo cause >&2; echo; printf bye; exit 3"},
		"exit 4: no shebang":           {Shell: "./plain.sh"},
		"exit 4: no shebang $(id); *":  {Argv: []string{"./plain.sh", "$(id); *"}},
		"killed by signal 9 (SIGKILL)": {Argv: []string{"sh", "-c", "kill -9 $$"}},
		"exit 1: red \uFFFDx":          {Shell: `printf '\033[31mred\033[0m\t\377\000\007x\r\n'; exit 1`},
	} {
		for _, records := range []*ledger.Ledger{nil, ledger.New(filepath.Join(dir, "ledger"))} {
			res := runRecorded(t.Context(), records, hooks.Spec{Command: c, Dir: dir})
			if res.String() != want || res.OK() != (want == "exit 0") {
				t.Errorf("%v: got %q, want %q", c, res, want)
			}
			data, err := json.Marshal(res)
			must(t, err)
			var back hooks.Result
			if must(t, json.Unmarshal(data, &back)); back != res {
				t.Errorf("JSON changed %#v to %#v", res, back)
			}
		}
	}
	if left, _ := os.ReadDir(filepath.Join(dir, "ledger")); len(left) > 0 {
		t.Errorf("ledger not cleared: %v", left)
	}
}

func TestBadCommandsAreNamed(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	writeScript(t, dir, "norun", "#!/bin/sh\n", 0o644)
	writeScript(t, dir, "crlf", "#!/bin/sh\r\ntrue\r\n", 0o755)
	writeScript(t, dir, "interp", "#!/no/such/shell\n", 0o755)
	for path, want := range map[string]string{
		"./missing": "does not exist", "./norun": "chmod +x", "./crlf": "CRLF", "./interp": "bad interpreter",
		dir: "not a regular file", "a\x00b": "NUL", strings.Repeat("x", program.MaxCommand+1): "longer than",
	} {
		for _, c := range []hooks.Command{{Shell: path + " arg"}, {Argv: []string{path}}} {
			if err := hookcheck.Validate(c, dir); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("Validate: got %v, want %q", err, want)
			}
			if res := hooks.Run(t.Context(), hooks.Spec{Command: c, Dir: dir}); res.OK() || !strings.Contains(res.StartError, want) {
				t.Errorf("Run: got %v, want %q", res, want)
			}
		}
	}
	for want, c := range map[string]hooks.Command{"cannot parse": {Shell: "if true; then"}, "write ./crlf": {Argv: []string{"crlf"}}} {
		if err := hookcheck.Validate(c, dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	for _, script := range []string{"touch ran", "A=/x/y true", "$HOME/x", "# a/b\ntrue", "(/bin/sh)", "/bin/sh;true", ">/x/y", `"/a b/"$c`} {
		if err := hookcheck.Validate(hooks.Command{Shell: script}, dir); err != nil || exists(dir, "ran") {
			t.Errorf("%q: refused or run: %v", script, err)
		}
	}
}

func TestGroupIsDeadOnReturn(t *testing.T) {
	t.Parallel()
	const stubborn = `trap '' TERM; sleep 300 & echo $! >child; `
	for name, spec := range map[string]hooks.Spec{
		"cancelled": {Command: hooks.Command{Shell: stubborn + "wait"}},
		"exit 1":    {Command: hooks.Command{Shell: stubborn + "exit 1"}},
		"exit 0":    {Command: hooks.Command{Shell: stubborn}, KillLeftovers: true},
		"timed out": {Command: hooks.Command{Shell: stubborn + "wait", Timeout: 3 * time.Second}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			spec.Dir = t.TempDir()
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			done := make(chan hooks.Result, 1)
			go func() { done <- hooks.Run(ctx, spec) }()
			child := pidIn(t, spec.Dir, "child")
			if name == "cancelled" {
				cancel()
			}
			if res := <-done; !strings.HasPrefix(res.String(), name) || res.Survivors || alive(child) {
				t.Errorf("result %q, child alive: %v", res, alive(child))
			}
		})
	}
}

func TestDaemonOutlivesSupervisorAndKeepsPrinting(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	must(t, supervisor(t, dir, `(until [ -e go ]; do sleep 0.05; done
		head -c 1000000 /dev/zero && head -c 1000000 /dev/zero >&2 && touch printed) & echo $! >daemon`).Run())
	daemon := pidIn(t, dir, "daemon")
	must(t, ledger.New(filepath.Join(dir, "ledger")).KillLeftover(t.Context()))
	if !alive(daemon) {
		t.Fatal("the daemon died")
	}
	writeScript(t, dir, "go", "", 0o600)
	eventually(t, "the daemon printed", func() bool { return exists(dir, "printed") })
}

func TestNothingIsInherited(t *testing.T) {
	t.Parallel()
	cmd := supervisor(t, t.TempDir(), `readlink /proc/$$/fd/0; ls /proc/$$/fd; exec grep -E '^Sig(Ign|Blk)' /proc/self/status`)
	cmd.Args = []string{program.Shell, "-c", `trap '' INT HUP PIPE TTOU; exec "$0" 3</dev/null 8</dev/null`, cmd.Path}
	cmd.Path = program.Shell
	out, err := cmd.Output()
	must(t, err)
	if got, want := strings.Join(strings.Fields(string(out)), " "), "/dev/null 0 1 2 SigBlk: 0000000000000000 SigIgn: 0000000000000000"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestEnviron(t *testing.T) {
	t.Parallel()
	base := []string{"KEEP=1", "NOTIFY_SOCKET=x", "WATCHDOG_PID=1", "WATCHDOG_USEC=1", "LISTEN_FDS=1", "BATON_INTERNAL_X=1", "BATON_ACTIVE=stale"}
	env := hooks.Environ(base, hooks.Context{Term: 7, Reason: "$(id)\x00'", VIPs: []string{"a", "b"}})
	if len(env) != 14 || env[0] != "KEEP=1" || !slices.Contains(env, "BATON_ACTIVE=") {
		t.Errorf("got %q", env)
	}
	res := hooks.Run(t.Context(), hooks.Spec{Command: hooks.Command{Shell: `set -u; echo "$BATON_TERM,$BATON_REASON,$BATON_VIPS,$BATON_STANDBYS"`}, Env: env, CaptureStdout: true})
	if res.Stdout != "7,$(id)\uFFFD',a b,\n" {
		t.Errorf("got %q (%v)", res.Stdout, res)
	}
}
