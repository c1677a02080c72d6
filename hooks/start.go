package hooks

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"

	"baton/internal/sys/account"
	"baton/internal/sys/bounded"
	"baton/internal/sys/proc"
	"baton/internal/sys/program"
)

// Every command starts as the same shell, in the root folder. Go starts a child with vfork, so one
// that hung in chdir or exec would freeze this whole process at its next garbage collection. Once the
// shell runs, it can hang on the user's file systems like any other child, and be killed.
//
// The script travels in the environment. Among the arguments, `pgrep -f myserver` would find its
// own shell, and every user of the host could read it.
const (
	scriptVariable = "BATON_INTERNAL_SH"
	dirVariable    = "BATON_INTERNAL_DIR"
	launcher       = `eval "$` + scriptVariable + `"`

	// The shell holds the command back until its mark arrives. If baton dies first, the command never
	// runs. All of this shares the script's first line, which keeps the shell's line numbers true.
	waitScript = `read -r ` + proc.MarkVariable + ` || exit 125; export ` + proc.MarkVariable + `; command exec </dev/null || exit 125; `
	dirScript  = `cd -P -- "$` + dirVariable + `" || exit 125; `
	tidyScript = `unset OLDPWD ` + dirVariable + ` ` + scriptVariable + `; `
	// Setting another user's limit takes CAP_SYS_RESOURCE, so that shell marks itself. It is -w in dash and -x in bash.
	markScript = `{ ulimit -S -x "$` + proc.MarkVariable + `" || ulimit -S -w "$` + proc.MarkVariable + `" || :; } 2>/dev/null; `

	// spareDir stands in for a working directory that is gone. Nothing can be made, removed or run
	// there, whereas in the root folder `rm -r tmp` would do harm.
	spareDir = "/proc"
)

// start starts the command's shell, which waits for a line on release.
func start(ctx context.Context, spec Spec, stdout, stderr *os.File, res *Result) (child *os.Process, release *os.File, err error) {
	var path string
	var dirFault error
	var user *account.Account
	err = bounded.OnDisk(ctx, spec.diskKey(), func() (err error) {
		if user, err = account.Find(spec.Command.User); err != nil {
			return err
		}
		return user.WithFiles(func() (err error) {
			dirFault = program.CheckDir(spec.Dir)
			path, err = program.Resolve(spec.Command.Shell, spec.Command.Argv, spec.Dir, spec.Env)
			return err
		})
	})
	if err != nil {
		return nil, nil, err
	}
	dir := spec.Dir
	if dirFault != nil {
		dir = spareDir
		res.warn("it ran in "+spareDir+", because %v", dirFault)
	}

	argv, script := []string{program.Shell, "-c", launcher}, spec.Command.Shell
	if script == "" {
		argv, script = slices.Concat(argv, []string{"baton-hook", path}, spec.Command.Argv[1:]), `exec "$@"`
	}
	if user != nil {
		script = markScript + script
		// /dev/stdout and /dev/stderr open the pipes anew. Nobody else has a path to them.
		_, _ = stdout.Chmod(0o622), stderr.Chmod(0o622)
	}
	// A shell looks $PWD up as it starts, and baton's may be on a disk that hangs.
	env := slices.DeleteFunc(slices.Clone(user.Environ(spec.Env)), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return name == "PWD" || name == scriptVariable || name == dirVariable
	})
	attr := &os.ProcAttr{Sys: &syscall.SysProcAttr{Setpgid: true}}
	if dir == "" {
		attr.Env = append(env, scriptVariable+"="+waitScript+tidyScript+script)
	} else {
		attr.Dir = "/"
		attr.Env = append(env, scriptVariable+"="+waitScript+dirScript+tidyScript+script, dirVariable+"="+program.InDir("", dir))
	}
	if spec.KillLeftovers {
		attr.Sys.Pdeathsig = syscall.SIGKILL
	}

	stdin, release, err := os.Pipe()
	if err != nil {
		return nil, nil, fmt.Errorf("cannot make a pipe for its input: %w", err)
	}
	defer stdin.Close()
	attr.Files = []*os.File{stdin, stdout, stderr}
	if child, err = user.Spawn(argv, program.Shell, attr); err != nil {
		return nil, nil, errors.Join(err, release.Close())
	}
	return child, release, nil
}

// firstWordFault says what keeps the first word of a shell string from running.
func (s Spec) firstWordFault() error {
	user, err := account.Find(s.Command.User)
	if err != nil {
		return err
	}
	return user.WithFiles(func() error { return program.CheckFirstWord(s.Command.Shell, s.Dir) })
}

func (s Spec) diskKey() string { return program.DiskKey(s.Command.Shell, s.Command.Argv, s.Dir) }
