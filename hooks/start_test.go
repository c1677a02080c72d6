package hooks_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"baton/hooks"
	"baton/internal/hookcheck"
	"baton/internal/sys/program"
)

func TestStringsRunAsUnderPlainShell(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "it's a\nfolder")
	must(t, os.Mkdir(dir, 0o700))
	for _, script := range []string{
		`echo "$0" $# "$@" "$PWD" "$?"; pwd`, `cat; readlink /proc/$$/fd/0`, `printf '%s|' 'a  b' "c\"d" e\ f \$g '$(h)' *`,
		"cat <<END\n$0 \\$x\nEND\nexit 7", "# nothing", "set -e; false; echo on", "trap 'echo last' EXIT; exit 3",
		"! true", "false &", "if true; then", "-x", "no-such-program", "echo a\\\nb", "env | grep -c BATON_INTERNAL",
	} {
		plain := exec.CommandContext(t.Context(), program.Shell, "-c", "--", script)
		plain.Dir = dir
		want, _ := plain.Output()
		res := hooks.Run(t.Context(), hooks.Spec{Command: hooks.Command{Shell: script}, Dir: dir, CaptureStdout: true})
		if res.Stdout != string(want) || res.ExitCode != plain.ProcessState.ExitCode() {
			t.Errorf("%q: got %q and %v, want %q and %v", script, res.Stdout, res, want, plain.ProcessState)
		}
	}
}

func TestStringIsNotAmongItsShellsArguments(t *testing.T) {
	t.Parallel()
	res := hooks.Run(t.Context(), hooks.Spec{Command: hooks.Command{Shell: "cat /proc/$$/cmdline; : myserver"}, CaptureStdout: true})
	if !strings.HasPrefix(res.Stdout, program.Shell) || strings.Contains(res.Stdout, "myserver") {
		t.Errorf("got %q (%v)", res.Stdout, res)
	}
}

func TestFolderThatIsGone(t *testing.T) {
	t.Parallel()
	gone := filepath.Join(t.TempDir(), "gone")
	for _, c := range []hooks.Command{{Shell: "/bin/sh -c true"}, {Shell: "true"}, {Argv: []string{program.Shell, "-c", "true"}}} {
		must(t, hookcheck.CanStart(t.Context(), c, gone))
		if res := hooks.Run(t.Context(), hooks.Spec{Command: c, Dir: gone}); !res.OK() || !strings.Contains(res.Warning, gone) {
			t.Errorf("%v: %v", c, res)
		}
	}
	// A relative path must not come to mean one of the host's.
	for _, c := range []hooks.Command{{Shell: "bin/sh -c true"}, {Argv: []string{"bin/sh", "-c", "true"}}, {Shell: "ls tmp"}} {
		if res := hooks.Run(t.Context(), hooks.Spec{Command: c, Dir: gone}); res.OK() || !strings.Contains(res.String(), gone) {
			t.Errorf("%v: %v", c, res)
		}
	}
}
