package hooks

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sys/bounded"
	"baton/internal/sys/proc"
)

// Spec is one run of a command.
type Spec struct {
	// Command is what to run.
	Command Command
	// Dir is the working directory; empty means this process's. If it is gone, the command
	// runs where relative paths find nothing.
	Dir string
	// Env is the whole environment; nil means this process's. See Environ.
	Env []string
	// OnLine receives the output line by line, without control characters and cut off if it floods,
	// on a goroutine of its own. If it blocks, the command goes on, and lines may arrive after Run.
	OnLine func(string)
	// CaptureStdout sends standard output to Result.Stdout, not to OnLine.
	CaptureStdout bool
	// StdoutLimit, if above zero, replaces MaxStdout.
	StdoutLimit int
	// KillLeftovers kills the group, and no more, whenever the command ends by itself, and the
	// command if this process dies. It suits health checks, whose failure is an answer.
	KillLeftovers bool
	// OnStart, if set, is called when the command's process exists but has run none of the command.
	// Record it here, and another process can kill it should this one die. pid also numbers its group.
	// start tells it from a later process with that number: it is the start time in /proc/PID/stat,
	// or 0 if that cannot be read. A warning is added to Result.Warning. An error keeps the command
	// from running, and becomes Result.StartError. OnStart must return when ctx ends.
	OnStart func(ctx context.Context, pid int, start uint64) (warning, err error)
	// MayStart, if set, can cancel the run at the last moment, after OnStart. Check a deadline
	// here: then however this process is frozen, either the command never starts or
	// another process that acts at that deadline finds OnStart's record.
	MayStart func() bool
	// OnEnd, if set, follows every OnStart, as soon as the command has ended and what had to be killed
	// is dead or given up on. It gets Result.Survivors, and must return within a second.
	// A warning is added to Result.Warning.
	OnEnd func(survivors bool) (warning error)
}

// KillWait is the longest that Run takes to return after a timeout or the end of its context.
const KillWait = 5 * time.Second

// logWait bounds the wait for OnLine, since a demotion must not wait for a log reader.
const logWait = 250 * time.Millisecond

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
	began := time.Now()
	run := bounded.Start(func() Result { return runLogged(ctx, spec) })
	select {
	case <-run.Done():
	case <-ctx.Done():
	}
	abandoned := Result{ExitCode: -1, Survivors: true, Duration: time.Since(began)}
	abandoned.interrupt(ctx)
	return run.Wait(KillWait, abandoned)
}

func runLogged(ctx context.Context, spec Spec) Result {
	if spec.Env == nil {
		spec.Env = os.Environ()
	}
	var text transcript
	if spec.OnLine != nil {
		text.lines = make(chan string, maxLines+1)
		logged := bounded.Start(func() bool {
			for line := range text.lines {
				spec.OnLine(line)
			}
			return true
		})
		defer logged.Wait(logWait, false)
	}
	stdout := capture{limit: MaxStdout}
	if spec.StdoutLimit > 0 {
		stdout.limit = spec.StdoutLimit
	}
	res := runPiped(ctx, spec, &text, &stdout)
	text.close()
	res.LastWords = text.lastWords()
	res.Stdout, res.StdoutCut = string(stdout.data), stdout.cut

	// These are the shell's codes for "cannot run" and "not found". Its own
	// message misleads when the fault is in the #! line.
	if res.Exited() && (res.ExitCode == 126 || res.ExitCode == 127) {
		err := bounded.OnDisk(ctx, spec.diskKey(), spec.firstWordFault)
		if err != nil {
			res.StartError = notStarted(err).StartError
		}
	}
	return res
}

func runPiped(ctx context.Context, spec Spec, text *transcript, stdout *capture) (res Result) {
	finish := func(s *stream) {
		res.warn("a process that it left behind may die when it next prints, so redirect its output: %v", s.finish())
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
	child, release, err := start(ctx, spec, stdout, stderr, &res)
	if err != nil {
		res = notStarted(err)
		if errors.Is(err, bounded.ErrDisk) {
			res.interrupt(ctx)
		}
		return res
	}
	pid := child.Pid
	exit := bounded.Start(func() bool { return awaitSuccess(pid) })
	res.ExitCode = -1
	// The leader is not reaped before its group is signalled, so its number cannot be reused.
	f := admit(ctx, spec, pid, release, &res)
	ended := false
	if res.StartError == "" && !res.Cancelled && !res.TimedOut {
		select {
		case <-exit.Done():
			ended = true
		case <-ctx.Done():
			res.interrupt(ctx)
		}
	}
	res.Duration = time.Since(began)

	patience, cancel := context.WithTimeout(context.Background(), proc.DeathWait)
	defer cancel()
	succeeded := ended && exit.Wait(0, false)
	onlyGroup := ended && spec.KillLeftovers
	switch {
	case onlyGroup:
		f.SignalGroup(unix.SIGKILL)
	case !succeeded:
		if f.Start == 0 { // without /proc, this alone finds a leader that has left its group
			_ = child.Kill()
		}
		res.Survivors = !f.Kill(patience)
	}
	select {
	case <-exit.Done():
		reap(child, &res)
		if onlyGroup {
			res.Survivors = !proc.AwaitGroup(patience, f.Leader)
		}
	case <-patience.Done():
		res.Survivors = true
		go reap(child, new(Result))
	}
	if spec.OnEnd != nil {
		res.warn("%v", spec.OnEnd(res.Survivors))
	}
	return res
}

// admit marks the waiting command, has it recorded and releases it, or says in res why not.
func admit(ctx context.Context, spec Spec, pid int, release *os.File, res *Result) proc.Family {
	defer release.Close()
	f := proc.Family{Leader: pid, Grouped: true}
	if leader, err := proc.Read(pid); err == nil {
		f.Start = leader.Start
		f.MarkLeader()
	}
	if spec.OnStart != nil {
		warning, err := spec.OnStart(ctx, pid, f.Start)
		res.warn("%v", warning)
		if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
			*res = notStarted(err)
			return f
		}
	}
	switch {
	case spec.MayStart != nil && !spec.MayStart():
		res.Cancelled = true
	case ctx.Err() != nil:
		res.interrupt(ctx)
	default:
		_, _ = fmt.Fprintln(release, f.Mark()) // fails only if it has ended, which its status shows
	}
	return f
}
