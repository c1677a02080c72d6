package fenceagent

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"baton/hooks"
	"baton/internal/sys/bounded"
	"baton/internal/sys/proc"
	"baton/internal/sys/program"
)

const (
	// maxOutput is how much is kept of each of an agent's two outputs. Debian's largest metadata has 11 KiB.
	maxOutput = 256 << 10
	// drainWait is how long a process that the agent left behind may keep its output open.
	drainWait = time.Second

	// A shell enters the folder and starts the agent: Go's vfork would freeze baton if either hung.
	launcher = `cd -P -- "$1" 2>/dev/null || cd /proc; exec "$0"`
)

// environ is an agent's environment. It says nothing of the service, since one run may serve many.
// Debian keeps the agents in /usr/sbin, which only root has in its PATH.
func environ() []string {
	env := []string{"PATH=" + strings.TrimPrefix(os.Getenv("PATH")+":"+program.DefaultPath, ":")}
	for _, entry := range hooks.Environ(os.Environ(), hooks.Context{}) {
		if name, _, _ := strings.Cut(entry, "="); name != "PATH" && name != "PWD" && !strings.HasPrefix(name, "BATON_") {
			env = append(env, entry)
		}
	}
	return env
}

// outcome is how one run of an agent ended. Its output may hold secrets.
type outcome struct {
	code           int
	err            error // unless it chose its own exit code
	stdout, stderr string
	cut            bool // there was more on stdout
}

// execute runs an agent with no arguments, since with any it would not read its input.
// Package hooks cannot do that: it gives a command no input, and cuts its output before secrets can be found in it.
func execute(ctx context.Context, path, dir, input string, limit time.Duration) outcome {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("timed out after %v", limit))
	defer cancel()
	stdin, err := inputFile(input)
	if err != nil {
		return outcome{err: fmt.Errorf("cannot prepare its input: %w", err)}
	}
	defer stdin.Close()
	var ours, theirs [2]*os.File
	for i := range ours {
		if ours[i], theirs[i], err = os.Pipe(); err != nil {
			return outcome{err: fmt.Errorf("cannot make a pipe for its output: %w", err)}
		}
		defer ours[i].Close()
		defer theirs[i].Close()
	}
	// The agent must not outlive baton, and the parent-death signal follows the thread that forked.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	child, err := proc.Spawn([]string{program.Shell, "-c", launcher, path, dir}, program.Shell, &os.ProcAttr{
		Dir: "/", Env: environ(), Files: []*os.File{stdin, theirs[0], theirs[1]},
		Sys: &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL},
	})
	if err != nil {
		return outcome{err: fmt.Errorf("could not start: %w", err)}
	}
	for _, f := range theirs {
		f.Close()
	}
	family := proc.Family{Leader: child.Pid, Grouped: true}
	if leader, err := proc.Read(child.Pid); err == nil {
		family.Start = leader.Start
		family.MarkLeader()
	}
	stdout, stderr := collect(ours[0]), collect(ours[1])

	var o outcome
	o.code, o.err = await(ctx, child, family)
	for _, f := range ours {
		_ = f.SetReadDeadline(time.Now().Add(drainWait))
	}
	<-stdout.Done()
	<-stderr.Done()
	out := stdout.Wait(0, nil)
	o.stdout, o.stderr, o.cut = wholeLines(out, o.err), wholeLines(stderr.Wait(0, nil), o.err), len(out) > maxOutput
	return o
}

// inputFile holds the input in memory, whole before the agent starts. An agent
// that read only a part of it would take its default action, which is to reboot.
func inputFile(input string) (*os.File, error) {
	fd, err := unix.MemfdCreate("fence-agent-input", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	f := os.NewFile(uintptr(fd), "input")
	if _, err := f.WriteAt([]byte(input), 0); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// await returns the agent's exit code, and leaves none of its processes running.
func await(ctx context.Context, child *os.Process, family proc.Family) (code int, err error) {
	// It is not reaped before its group is signalled, so the number cannot be reused.
	exit := bounded.Start(func() bool {
		for errors.Is(unix.Waitid(unix.P_PID, child.Pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil), unix.EINTR) {
		}
		return true
	})
	select {
	case <-exit.Done():
		family.SignalGroup(unix.SIGKILL)
	case <-ctx.Done():
		patience, cancel := context.WithTimeout(context.Background(), proc.DeathWait)
		defer cancel()
		family.Kill(patience) // even if some of it survives, the next agent must have its turn
		go func() { _, _ = child.Wait() }()
		return 0, context.Cause(ctx)
	}
	state, err := child.Wait()
	switch {
	case err != nil:
		return 0, err
	case !state.Exited():
		return 0, errors.New(state.String())
	}
	return state.ExitCode(), nil
}

// collect keeps one byte more than maxOutput, and reads on so that the agent is not held up.
func collect(pipe *os.File) *bounded.Pending[[]byte] {
	return bounded.Start(func() []byte {
		data, _ := io.ReadAll(io.LimitReader(pipe, maxOutput+1))
		_, _ = io.Copy(io.Discard, pipe)
		return data
	})
}

// wholeLines drops a last line that was broken off, since half of a secret would not be recognised.
func wholeLines(data []byte, interrupted error) string {
	if len(data) > maxOutput || interrupted != nil {
		data = data[:bytes.LastIndexByte(data, '\n')+1]
	}
	return string(data)
}
