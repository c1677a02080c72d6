package hooks

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sys/printable"
)

// Result is how a command ended.
type Result struct {
	// ExitCode is 128+n after signal n, and -1 if there is no exit status.
	ExitCode int `json:"exit_code"`
	// Signal is the signal that ended the command, if any.
	Signal syscall.Signal `json:"signal,omitempty"`
	// TimedOut is set if Command.Timeout passed.
	TimedOut bool `json:"timed_out,omitempty"`
	// Cancelled is set if the context ended, even by its deadline, or Spec.MayStart refused.
	Cancelled bool `json:"cancelled,omitempty"`
	// StartError says why the command could not start, and what to do.
	StartError string `json:"start_error,omitempty"`
	// Survivors is set when a process of the command outlived SIGKILL: it is stuck in
	// the kernel or belongs to another user. The hook may still be acting.
	Survivors bool `json:"survivors,omitempty"`
	// LastWords is the end of the output: one line of valid UTF-8 with no
	// control characters, at most MaxLastWords bytes.
	LastWords string `json:"last_words,omitempty"`
	// Warning is trouble around the command that did not change its outcome.
	Warning string `json:"warning,omitempty"`
	// Duration is how long it ran, without the wait for its processes to die.
	Duration time.Duration `json:"duration,omitempty"`
	// Stdout holds the first MaxStdout bytes if Spec.CaptureStdout was set.
	Stdout string `json:"stdout,omitempty"`
	// StdoutCut is set if there was more.
	StdoutCut bool `json:"stdout_cut,omitempty"`
}

// Exited reports whether the command ran and chose its own exit code.
func (r Result) Exited() bool {
	return r.StartError == "" && !r.TimedOut && !r.Cancelled && r.Signal == 0 && r.ExitCode >= 0
}

// OK reports whether the command succeeded.
func (r Result) OK() bool { return r.Exited() && r.ExitCode == 0 && !r.Survivors }

// String describes the outcome in one line.
func (r Result) String() string {
	var s string
	switch {
	case r.StartError != "":
		return "could not start: " + r.StartError
	case r.TimedOut:
		s = fmt.Sprintf("timed out after %v", r.Duration.Round(time.Millisecond))
	case r.Cancelled:
		s = "cancelled"
	case r.Signal != 0:
		s = fmt.Sprintf("killed by signal %d (%s)", r.Signal, unix.SignalName(r.Signal))
	case r.ExitCode < 0:
		s = "exit status unknown"
	default:
		s = fmt.Sprintf("exit %d", r.ExitCode)
	}
	if r.Survivors {
		s += ", and some of its processes survived SIGKILL (stuck in the kernel, or another user's)"
	}
	if r.Warning != "" {
		s += " (" + r.Warning + ")"
	}
	if r.LastWords != "" && !r.OK() {
		s += ": " + r.LastWords
	}
	return s
}

// interrupt notes why ctx ended.
func (r *Result) interrupt(ctx context.Context) {
	r.TimedOut = errors.Is(context.Cause(ctx), errTimeout)
	r.Cancelled = !r.TimedOut
}

// warn adds err to Warning, unless it is nil.
func (r *Result) warn(format string, err error) {
	if err == nil {
		return
	}
	if r.Warning != "" {
		r.Warning += "; "
	}
	r.Warning += printable.Clean(fmt.Sprintf(format, err), maxLine)
}

func notStarted(err error) Result {
	return Result{ExitCode: -1, StartError: printable.Clean(err.Error(), maxLine)}
}
