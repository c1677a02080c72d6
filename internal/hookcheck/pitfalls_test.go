package hookcheck

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"baton/hooks"
)

func TestPitfallsAreNamedWithoutTheText(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for script, want := range map[string]string{
		`s3cret &>/dev/null`: "`>/dev/null 2>&1`", `a && s3cret&> log; b &>log`: "`>/dev/null 2>&1`", `x=$(s3cret &>>log)`: "`>>FILE 2>&1`",
		`s3cret >&/dev/null`: "`>FILE 2>&1`", `! [[ -e s3cret ]]`: "`[ ]`", `((s3cret > 1))`: "-ne 0", `[ "$a" == s3cret ]`: "`=`",
		`source s3cret`: ". ./FILE", `grep $'s3cret\t' f`: "printf", `echo -e s3cret`: "printf", `rm -f s3cret.{a,b}`: "each word",
		`: <"/dev/tcp/$h/s3cret"`: "{tcp:", `set -eo pipefail`: "pipefail",
	} {
		writeScript(t, dir, "sh.sh", "#!/usr/bin/env sh\n"+script, 0o755)
		writeScript(t, dir, "bare.sh", script, 0o755)
		writeScript(t, dir, "bash.sh", "#!/bin/bash\n"+script, 0o755)
		for _, c := range []hooks.Command{{Shell: script}, {Argv: []string{"sh", "-ec", script}}, {Shell: "./sh.sh now"}, {Argv: []string{"./bare.sh"}}} {
			if got := Pitfalls(c, dir); len(got) != 1 || !strings.Contains(got[0], want) || strings.Contains(got[0], "s3cret") {
				t.Errorf("%q as %v: got %q, want %q", script, c, got, want)
			}
		}
		for _, c := range []hooks.Command{{Argv: []string{"bash", "-c", script}}, {Shell: "./bash.sh"}} {
			if got := Pitfalls(c, dir); got != nil {
				t.Errorf("%q under bash: got %q", script, got)
			}
		}
	}
}

func TestSoundCommandsHaveNoPitfalls(t *testing.T) {
	t.Parallel()
	for _, script := range []string{
		`a >/dev/null 2>&1`, `a >&2`, `a >&-`, `bash -c 'a &>/dev/null'`, `echo "&>" \&\>`, `a # &>b`, `a &&>b c`, `a & >b c`,
		`grep '[[:space:]]' f`, `grep [[:digit:]] f`, `[ $((1 + 2)) = 3 ]`, `find . -exec rm {} +`, `curl -w %{http_code} x`,
		`echo "${a:-x,y}" '{a,b}'`, "cat <<END\n&>\nEND", `/bin/sh`, `/dev/null`, `./missing`, `if`,
	} {
		if got := Pitfalls(hooks.Command{Shell: script}, t.TempDir()); got != nil {
			t.Errorf("%q: got %q", script, got)
		}
	}
}

// writeScript keeps forks out while the file is open: a child that briefly
// held it open for writing would make exec fail with "text file busy".
func writeScript(t *testing.T, dir, name, text string, mode os.FileMode) {
	t.Helper()
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	if err := os.WriteFile(filepath.Join(dir, name), []byte(text), mode); err != nil {
		t.Fatal(err)
	}
}
