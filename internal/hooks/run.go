package hooks

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Spec is one run of a command. Command.Timeout 0 means no timeout.
type Spec struct {
	Command Command
	// Dir is the working directory; empty means this process's.
	Dir string
	// Env is the whole environment; nil means this process's. See Environ.
	Env []string
	// OnLine receives cleaned, capped output, in order, on a goroutine of its
	// own. If it blocks, the command goes on, and lines may arrive after Run.
	OnLine func(string)
	// CaptureStdout sends standard output to Result.Stdout, not to OnLine.
	CaptureStdout bool
	// KillLeftovers kills the group after a success too, and the command
	// itself if this process dies. It suits health checks.
	KillLeftovers bool
	// Ledger, if set, records the group before any of the user's code runs.
	Ledger *Ledger
	// LedgerBestEffort runs the command even if the ledger cannot be written.
	LedgerBestEffort bool
	// MayStart, if set, can cancel the run at the last moment, after the ledger
	// is written. Check a deadline here: then however this process is frozen,
	// either the hook never starts or a guard acting at that deadline finds it.
	MayStart func() bool
}

// logWait bounds the wait for OnLine, since a demotion must not wait for a log reader.
const logWait = 250 * time.Millisecond

// Run runs a command in a process group of its own. A timeout, the end of ctx
// or a failure kills the whole group with SIGKILL, and Run returns once it is
// dead, or after KillWait with Result.Survivors. An unset command succeeds.
func Run(ctx context.Context, spec Spec) Result {
	if !spec.Command.IsSet() {
		return Result{}
	}
	if ctx.Err() != nil {
		return Result{ExitCode: -1, Cancelled: true}
	}
	if spec.Env == nil {
		spec.Env = os.Environ()
	}
	var text transcript
	logged := make(chan struct{})
	if spec.OnLine != nil {
		text.lines = make(chan string, MaxLines+1)
		go func() {
			defer close(logged)
			for line := range text.lines {
				spec.OnLine(line)
			}
		}()
	}
	var stdout capture
	res := runPiped(ctx, spec, &text, &stdout)
	text.close()
	res.LastWords = text.lastWords()
	res.Stdout, res.StdoutCut = string(stdout.data), stdout.cut

	// These are the shell's codes for "cannot run" and "not found". Its own
	// message misleads when the fault is in the #! line.
	if res.Exited() && (res.ExitCode == 126 || res.ExitCode == 127) {
		if err := checkFirstWord(spec.Command.Shell, spec.Dir); err != nil {
			res.StartError = notStarted(err).StartError
		}
	}
	if spec.OnLine != nil {
		select {
		case <-logged:
		case <-time.After(logWait):
		}
	}
	return res
}

func runPiped(ctx context.Context, spec Spec, text *transcript, stdout *capture) (res Result) {
	finish := func(s *stream) {
		if err := s.finish(); err != nil {
			res.warn("a process that it left behind may die when it next prints, so redirect its output: %v", err)
		}
	}
	errs, err := newStream(text.write)
	if err != nil {
		return notStarted(err)
	}
	defer finish(errs)
	out := errs
	if spec.CaptureStdout {
		if out, err = newStream(stdout.write); err != nil {
			return notStarted(err)
		}
		defer finish(out)
	}
	return runGroup(ctx, spec, out.w, errs.w)
}

func runGroup(ctx context.Context, spec Spec, stdout, stderr *os.File) (res Result) {
	if spec.KillLeftovers {
		// The parent-death signal follows the thread that forked, so keep it alive.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
	}
	began := time.Now()
	var timeout <-chan time.Time
	if spec.Command.Timeout > 0 {
		timeout = time.After(spec.Command.Timeout)
	}
	proc, gate, err := start(spec, stdout, stderr)
	if err != nil {
		return notStarted(err)
	}
	exit := watch(proc)
	res.ExitCode = -1
	var record string
	if gate != nil {
		record = admit(ctx, spec, proc.Pid, gate, &res)
	}
	succeeded := false
	if res.StartError == "" && !res.Cancelled {
		select {
		case <-exit.done:
			succeeded = exit.succeeded
		case <-timeout:
			res.TimedOut = true
		case <-ctx.Done():
			res.Cancelled = true
		}
	}
	res.Duration = time.Since(began)

	kill := !succeeded || spec.KillLeftovers
	if kill {
		// The leader is not reaped yet, so its number cannot have been reused.
		_ = unix.Kill(-proc.Pid, unix.SIGKILL)
		_ = proc.Kill() // in case it has moved to another group
	}
	patience, cancel := context.WithTimeout(context.Background(), KillWait)
	defer cancel()
	group := proc.Pid
	select {
	case <-exit.done:
		reap(proc, &res)
		res.Survivors = kill && !awaitGroup(patience, group)
	case <-patience.Done():
		res.Survivors = true
		go reap(proc, new(Result))
	}
	if record != "" && !res.Survivors {
		if err := removeRecord(record); err != nil {
			res.warn("it is still recorded as running, so its daemons may be killed later: %v", err)
		}
	}
	return res
}

// admit writes the ledger and lets the waiting command through the gate, or
// says in res why not. It returns the path of the record.
func admit(ctx context.Context, spec Spec, pid int, gate *os.File, res *Result) (record string) {
	defer gate.Close()
	if spec.Ledger != nil {
		path, err := spec.Ledger.add(pid, spec.Command.Timeout)
		switch {
		case err == nil:
			record = path
		case spec.LedgerBestEffort:
			res.warn("not recorded in run_dir: %v", err)
		default:
			*res = notStarted(fmt.Errorf("cannot record the hook in run_dir: %w; make sure that run_dir is writable and has room", err))
			return ""
		}
	}
	if ctx.Err() != nil || (spec.MayStart != nil && !spec.MayStart()) {
		res.Cancelled = true
		return record
	}
	_, _ = gate.WriteString("\n") // fails only if it has been killed, which its status shows
	return record
}

// gateScript holds a command back until a line arrives. If baton dies first,
// it reads end of file and the command never runs.
const gateScript = `read -r BATON_INTERNAL_GATE || exit 125; exec "$@" </dev/null`

// start starts the command, behind a gate if the spec needs one.
func start(spec Spec, stdout, stderr *os.File) (proc *os.Process, gate *os.File, err error) {
	path, argv, err := resolve(spec.Command, spec.Dir, spec.Env)
	if err != nil {
		return nil, nil, err
	}
	var stdin *os.File
	if spec.Ledger != nil || spec.MayStart != nil {
		stdin, gate, err = os.Pipe()
		path, argv = shell, append([]string{shell, "-c", gateScript, "baton-hook", path}, argv[1:]...)
	} else {
		stdin, err = os.Open(os.DevNull)
	}
	if err != nil {
		return nil, nil, err
	}
	defer stdin.Close()
	attr := &os.ProcAttr{
		Dir:   spec.Dir,
		Env:   spec.Env,
		Files: []*os.File{stdin, stdout, stderr},
		Sys:   &syscall.SysProcAttr{Setpgid: true},
	}
	if spec.KillLeftovers {
		attr.Sys.Pdeathsig = syscall.SIGKILL
	}
	proc, err = spawn(argv, path, attr)
	if errors.Is(err, unix.ENOEXEC) { // no #! line: a shell script, by tradition
		proc, err = spawn(append([]string{shell, "-c", `exec "$@"`, "baton-hook", path}, argv[1:]...), shell, attr)
	}
	if err != nil && gate != nil {
		_ = gate.Close()
	}
	if errors.Is(err, unix.ENOENT) && path == shell {
		err = errNoShell
	}
	return proc, gate, err
}
