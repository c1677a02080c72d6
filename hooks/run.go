package hooks

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// Spec is one run of a command. Command.Timeout 0 means no timeout.
type Spec struct {
	Command Command
	// Dir is the working directory; empty means this process's. If it is gone, the command
	// runs where relative paths find nothing.
	Dir string
	// Env is the whole environment; nil means this process's. See Environ.
	Env []string
	// OnLine receives cleaned, capped output, in order, on a goroutine of its
	// own. If it blocks, the command goes on, and lines may arrive after Run.
	OnLine func(string)
	// CaptureStdout sends standard output to Result.Stdout, not to OnLine.
	CaptureStdout bool
	// KillLeftovers kills the group, and no more, whenever the command ends by itself, and the
	// command if this process dies. It suits health checks, whose failure is an answer.
	KillLeftovers bool
	// Ledger, if set, records the group before any of the user's code runs.
	Ledger *Ledger
	// LedgerBestEffort runs the command even if the ledger cannot be written.
	LedgerBestEffort bool
	// OnRecord, if set, gets the Ledger's record before the command starts, even if it could not be written. See Ledger.Recall.
	OnRecord func(string)
	// MayStart, if set, can cancel the run at the last moment, after the ledger
	// is written. Check a deadline here: then however this process is frozen,
	// either the hook never starts or a guard acting at that deadline finds it.
	MayStart func() bool
}

const (
	// logWait bounds the wait for OnLine, since a demotion must not wait for a log reader.
	logWait = 250 * time.Millisecond
	// deathWait leaves a part of KillWait for the ledger and the log.
	deathWait = KillWait - ledgerWait - 2*logWait
)

var errTimeout = errors.New("the command's timeout has passed")

// Run runs a command in a process group of its own. The timeout covers its start. A timeout, the
// end of ctx or a failure kills the command and its descendants with SIGKILL, and Run returns once
// they are dead. Whatever hangs, it returns within KillWait of the timeout or the end of ctx, then
// with Result.Survivors. An unset command succeeds.
func Run(ctx context.Context, spec Spec) Result {
	if !spec.Command.IsSet() {
		return Result{}
	}
	if ctx.Err() != nil {
		return Result{ExitCode: -1, Cancelled: true}
	}
	if spec.Command.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, spec.Command.Timeout, errTimeout)
		defer cancel()
	}
	began, done := time.Now(), make(chan Result, 1)
	go func() { done <- runLogged(ctx, spec) }()
	select {
	case res := <-done:
		return res
	case <-ctx.Done():
	}
	abandoned := Result{ExitCode: -1, Survivors: true, Duration: time.Since(began)}
	abandoned.interrupt(ctx)
	select {
	case res := <-done:
		return res
	case <-time.After(KillWait):
		return abandoned
	}
}

func runLogged(ctx context.Context, spec Spec) Result {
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
		err := onDisk(ctx, diskKey(spec.Command, spec.Dir), func() error { return checkFirstWord(spec.Command.Shell, spec.Dir) })
		if err != nil {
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
	proc, gate, err := start(ctx, spec, stdout, stderr, &res)
	if err != nil {
		res = notStarted(err)
		if errors.Is(err, ErrNoAnswer) {
			res.interrupt(ctx)
		}
		return res
	}
	exit := watch(proc)
	res.ExitCode = -1
	// The leader is not reaped before its group is signalled, so its number cannot be reused.
	f, entry := admit(ctx, spec, proc.Pid, gate, &res)
	ended := false
	if res.StartError == "" && !res.Cancelled && !res.TimedOut {
		select {
		case <-exit.done:
			ended = true
		case <-ctx.Done():
			res.interrupt(ctx)
		}
	}
	res.Duration = time.Since(began)

	patience, cancel := context.WithTimeout(context.Background(), deathWait)
	defer cancel()
	succeeded := ended && exit.succeeded
	onlyGroup := ended && spec.KillLeftovers
	switch {
	case onlyGroup:
		f.signalGroup(unix.SIGKILL)
	case !succeeded:
		if f.start == 0 { // without /proc, this alone finds a leader that has left its group
			_ = proc.Kill()
		}
		res.Survivors = !f.kill(patience)
	}
	select {
	case <-exit.done:
		reap(proc, &res)
		if onlyGroup {
			res.Survivors = !awaitGroup(patience, f.leader)
		}
	case <-patience.Done():
		res.Survivors = true
		go reap(proc, new(Result))
	}
	if err := entry.close(res.Survivors); err != nil {
		res.warn("it is still recorded as running, so its daemons may be killed later: %v", err)
	}
	return res
}

// admit marks the waiting command, writes the ledger and lets the command through the gate, or says in res why not.
func admit(ctx context.Context, spec Spec, pid int, gate *os.File, res *Result) (f family, e *entry) {
	defer gate.Close()
	f = family{leader: pid, grouped: true}
	leader, err := readProcess(pid)
	if err == nil {
		f.start = leader.start
		f.markLeader()
	}
	if spec.Ledger != nil {
		if err == nil {
			e, err = spec.Ledger.add(ctx, leader, spec.Command.Timeout, spec.LedgerBestEffort)
		}
		if e != nil && spec.OnRecord != nil {
			spec.OnRecord(e.name())
		}
		switch {
		case err == nil:
		case spec.LedgerBestEffort:
			res.warn("not recorded in run_dir: %v", err)
		case !errors.Is(ctx.Err(), context.Canceled):
			*res = notStarted(fmt.Errorf("cannot record the hook in run_dir: %w; make sure that run_dir is writable and has room", err))
			return f, e
		}
	}
	switch {
	case spec.MayStart != nil && !spec.MayStart():
		res.Cancelled = true
	case ctx.Err() != nil:
		res.interrupt(ctx)
	default:
		_, _ = fmt.Fprintln(gate, f.mark()) // fails only if it has ended, which its status shows
	}
	return f, e
}
