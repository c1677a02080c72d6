// Package pid1 makes baton a proper init when it is a container's first
// process. The reaping is done in a process of its own, because a wait for
// "any child" inside the supervisor would steal its hooks' exit codes.
package pid1

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// GuardName is the name (comm) of the process that init waits for.
	GuardName = "baton-guard"
	guardWait = 60 * time.Second
)

// Run returns at once unless this is PID 1. There it runs the same program
// again as a child, forwards signals to it, reaps orphans, and exits with the
// child's code, or 128+n after signal n. Call it first in main.
func Run() {
	if os.Getpid() != 1 {
		return
	}
	// Separate channels, so that a burst of exits cannot crowd out a SIGTERM.
	exits, signals := make(chan os.Signal, 1), make(chan os.Signal, 64)
	signal.Notify(exits, unix.SIGCHLD)
	for sig := syscall.Signal(1); sig <= 64; sig++ {
		if sig != unix.SIGCHLD && sig != unix.SIGURG { // SIGURG is the Go runtime's own
			signal.Notify(signals, sig)
		}
	}
	child, err := startChild()
	if err != nil {
		fmt.Fprintf(os.Stderr, "baton: as PID 1, cannot start itself as a child: %v; mount /proc, or run it under an init (docker run --init)\n", err)
		os.Exit(1)
	}
	code := supervise(child, exits, signals)
	if code != 0 {
		awaitGuard(child)
	}
	os.Exit(code)
}

func startChild() (int, error) {
	self, err := os.Executable()
	if err != nil {
		if self, err = exec.LookPath(os.Args[0]); err != nil {
			return 0, err
		}
	}
	// In a group of its own, the child gets a terminal's Ctrl-C once, not
	// once directly and again from us.
	foreground, err := unix.IoctlGetInt(0, unix.TIOCGPGRP)
	return syscall.ForkExec(self, os.Args, &syscall.ProcAttr{
		Env:   os.Environ(),
		Files: []uintptr{0, 1, 2},
		Sys:   &syscall.SysProcAttr{Setpgid: true, Foreground: err == nil && foreground == 1},
	})
}

func supervise(child int, exits, signals <-chan os.Signal) int {
	for {
		select {
		case sig := <-signals:
			_ = unix.Kill(child, sig.(syscall.Signal))
		case <-exits:
			if code, ended := reap(child); ended {
				return code
			}
		}
	}
}

// reap collects every process that has ended, and reports child's code if it was one.
func reap(child int) (code int, ended bool) {
	for {
		var status unix.WaitStatus
		pid, err := unix.Wait4(-1, &status, unix.WNOHANG, nil)
		switch {
		case errors.Is(err, unix.EINTR):
		case pid <= 0:
			return code, ended
		case pid == child && status.Signaled():
			code, ended = 128+int(status.Signal()), true
		case pid == child:
			code, ended = status.ExitStatus(), true
		}
	}
}

// awaitGuard lets the guard finish demoting the service: when PID 1 exits, the
// kernel kills everything else in the namespace.
func awaitGuard(child int) {
	for deadline := time.Now().Add(guardWait); guardRunning(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			fmt.Fprintf(os.Stderr, "baton: the guard has not finished after %v; exiting, so the service may not have been demoted\n", guardWait)
			return
		}
		reap(child)
	}
}

func guardRunning() bool {
	// /proc may be an outer namespace's, and show other nodes' guards.
	ours, _ := os.Readlink("/proc/self/ns/pid")
	dirs, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range dirs {
		stat, _ := os.ReadFile(dir + "/stat")
		_, state, named := strings.Cut(string(stat), " ("+GuardName+") ")
		if !named || strings.HasPrefix(state, "Z") {
			continue
		}
		if theirs, err := os.Readlink(dir + "/ns/pid"); err != nil || theirs == ours {
			return true
		}
	}
	return false
}
