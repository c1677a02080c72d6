package lab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"baton/internal/sim/lab/netns"
)

// Process is a command that was started on a host.
type Process struct {
	PID int

	cmd  *exec.Cmd
	done chan struct{}
}

// Start runs cmd on the host, in a session of its own, and reaps it.
func (h *Host) Start(cmd *exec.Cmd) (*Process, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.off {
		return nil, fmt.Errorf("cannot start %s: %s is powered off", cmd.Path, h.Name)
	}
	return StartWith(h.NS.Start, cmd)
}

// StartWith is Start for a command that runs on no host: start does the starting.
func StartWith(start func(*exec.Cmd) error, cmd *exec.Cmd) (*Process, error) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setsid = true // Ctrl-C at the terminal is not for it
	if err := start(cmd); err != nil {
		return nil, err
	}
	p := &Process{PID: cmd.Process.Pid, cmd: cmd, done: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // ExitCode tells
		close(p.done)
	}()
	return p, nil
}

// Signal sends sig to this process alone. One that has ended ignores it.
func (p *Process) Signal(sig syscall.Signal) error {
	if err := p.cmd.Process.Signal(sig); !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	return nil
}

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Running reports whether the process has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// ExitCode waits for the end, and returns the exit status or 128 plus the fatal signal.
func (p *Process) ExitCode() int {
	<-p.done
	return netns.ExitCode(p.cmd.ProcessState.Sys().(syscall.WaitStatus))
}

// PIDs lists the host's live processes in rising order: all of them, or those
// with one of the given names (the kernel's comm). Whatever is in the host's
// network namespace counts, so descendants do, however they have detached.
func (h *Host) PIDs(comms ...string) ([]int, error) {
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return nil, err
	}
	want := fmt.Sprintf("net:[%d]", h.inode)
	var pids []int
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		// This program's own first thread may be on a visit to the host.
		if err != nil || pid == os.Getpid() {
			continue
		}
		if ns, _ := os.Readlink("/proc/" + entry.Name() + "/ns/net"); ns != want {
			continue
		}
		if len(comms) > 0 {
			comm, _ := os.ReadFile("/proc/" + entry.Name() + "/comm") // it may just have ended
			if !slices.Contains(comms, strings.TrimSpace(string(comm))) {
				continue
			}
		}
		pids = append(pids, pid)
	}
	slices.Sort(pids)
	return pids, nil
}

// Freeze stops the host's processes with SIGSTOP: all, or those with the given
// names. Its kernel goes on, and answers for the addresses that it holds.
func (h *Host) Freeze(comms ...string) error {
	// A process may fork between the listing and the signal, so go on until a whole pass finds nothing running.
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(100 * time.Microsecond) {
		pids, err := h.PIDs(comms...)
		running := false
		for _, pid := range pids {
			running = stopThreads(pid) || running
		}
		if err != nil || !running {
			return err
		}
	}
	return fmt.Errorf("processes on %s still run %s after SIGSTOP", h.Name, patience)
}

// stopThreads reports whether any thread had yet to stop. A signal to the
// process goes to one thread, and the others run on until that one is scheduled.
func stopThreads(pid int) (running bool) {
	dir := fmt.Sprintf("/proc/%d/task/", pid)
	threads, _ := os.ReadDir(dir) // it may just have ended
	for _, thread := range threads {
		tid, _ := strconv.Atoi(thread.Name())
		stat, _ := os.ReadFile(dir + thread.Name() + "/stat")
		state := string(stat[bytes.LastIndexByte(stat, ')')+1:])
		if strings.HasPrefix(state, " T") {
			continue
		}
		_ = syscall.Tgkill(pid, tid, syscall.SIGSTOP)
		// One in state D may be waiting for a child that is stopped between
		// vfork and exec. It will run no more of its own code.
		running = running || strings.HasPrefix(state, " R") || strings.HasPrefix(state, " S")
	}
	return running
}

// Thaw undoes Freeze.
func (h *Host) Thaw(comms ...string) error {
	pids, err := h.PIDs(comms...)
	return errors.Join(err, signalAll(pids, syscall.SIGCONT))
}

// Kill ends the host's processes, all or those with the given names, and waits
// until they are gone. They are frozen first, so none reacts to another's death.
func (h *Host) Kill(comms ...string) error {
	if err := h.Freeze(comms...); err != nil {
		return err
	}
	victims, err := h.PIDs(comms...)
	for deadline := time.Now().Add(patience); err == nil && len(victims) > 0; {
		if time.Now().After(deadline) {
			return fmt.Errorf("processes %v on %s survived SIGKILL for %s", victims, h.Name, patience)
		}
		// Children first: the kernel wakes a stopped process group whose parent dies.
		slices.Reverse(victims)
		if err := signalAll(victims, syscall.SIGKILL); err != nil {
			return err
		}
		time.Sleep(time.Millisecond)
		victims = slices.DeleteFunc(victims, hasEnded)
		if len(comms) == 0 { // otherwise a survivor may start a replacement, which is no victim
			var listed []int
			listed, err = h.PIDs()
			victims = append(victims, listed...)
		}
		slices.Sort(victims)
		victims = slices.Compact(victims)
	}
	return err
}

// hasEnded reports whether all of a process's threads are gone. It leaves the
// host's list when its first thread does, while the others still hold its ports and locks.
func hasEnded(pid int) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return err != nil || bytes.Contains(status, []byte("\nState:\tZ")) && bytes.Contains(status, []byte("\nThreads:\t1\n"))
}

func signalAll(pids []int, sig syscall.Signal) error {
	for _, pid := range pids {
		if err := syscall.Kill(pid, sig); err != nil && !errors.Is(err, syscall.ESRCH) {
			return fmt.Errorf("signal process %d: %w", pid, err)
		}
	}
	return nil
}
