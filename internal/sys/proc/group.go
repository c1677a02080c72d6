// Package proc starts processes, finds them in /proc, and kills one with all that descends from it.
package proc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sys/clock"
)

// DeathWait bounds the wait for processes to die after SIGKILL. Of hooks.KillWait,
// it leaves a second for the record of running hooks and half a second for the log.
const DeathWait = 3500 * time.Millisecond

// MaxName is how much the kernel keeps of a program's name.
const MaxName = 15

// kernelThread is PF_KTHREAD.
const kernelThread = 0x00200000

// Process is a line of /proc/PID/stat.
type Process struct {
	PID, Session  int
	Name          string // at most MaxName bytes of it
	Kernel        bool   // one of the kernel's own threads
	parent, group int
	Start         uint64 // clock ticks since boot
	Dead          bool   // a zombie: it can do nothing more
	marked        bool   // a search found its family's mark on it
}

func procPath(pid int, file string) string { return "/proc/" + strconv.Itoa(pid) + "/" + file }

func (p Process) alive() bool {
	now, err := Read(p.PID)
	return err == nil && now.Start == p.Start && !now.Dead
}

// Read looks a process up.
func Read(pid int) (Process, error) {
	path := procPath(pid, "stat")
	data, err := os.ReadFile(path)
	if err != nil {
		return Process{}, err
	}
	// The name, in brackets, may itself hold brackets and spaces.
	opens, closes := bytes.IndexByte(data, '('), bytes.LastIndexByte(data, ')')
	f := strings.Fields(string(data[closes+1:]))
	if len(f) < 20 || closes <= opens {
		return Process{}, fmt.Errorf("%s is too short", path)
	}
	parent, err0 := strconv.Atoi(f[1])
	group, err1 := strconv.Atoi(f[2])
	session, err2 := strconv.Atoi(f[3])
	threads, err3 := strconv.Atoi(f[17])
	start, err4 := strconv.ParseUint(f[19], 10, 64)
	flags, err5 := strconv.ParseUint(f[6], 10, 64)
	// A process shows as a zombie once its first thread ends, though others may run on.
	dead := (f[0] == "Z" || f[0] == "X") && threads <= 1
	return Process{
		PID: pid, Name: string(data[opens+1 : closes]), Kernel: flags&kernelThread != 0,
		parent: parent, group: group, Session: session, Start: start, Dead: dead,
	}, errors.Join(err0, err1, err2, err3, err4, err5)
}

// Check makes sure that /proc numbers processes as our system calls do.
func Check() error {
	if self, err := os.Readlink("/proc/self"); err != nil || self != strconv.Itoa(os.Getpid()) {
		return errors.New("/proc is missing or belongs to another PID namespace; mount a fresh one")
	}
	return nil
}

// Members lists the visible processes of a group, zombies included.
func Members(group int) []Process {
	if Check() != nil {
		return nil
	}
	pids, _ := numberedEntries("/proc")
	var found []Process
	for _, pid := range pids {
		if g, err := unix.Getpgid(pid); err == nil && g != group {
			continue
		}
		if p, err := Read(pid); err == nil && p.group == group {
			found = append(found, p)
		}
	}
	return found
}

// GroupDead reports whether nothing in the group can run again. Zombies count
// as dead, since reaping orphans is up to an init that may never do it.
func GroupDead(group int) bool {
	if errors.Is(unix.Kill(-group, 0), unix.ESRCH) {
		return true
	}
	found := Members(group)
	// A group that exists but cannot be seen is alive.
	return len(found) > 0 && !slices.ContainsFunc(found, func(p Process) bool { return !p.Dead })
}

// AwaitGroup reports whether the group died before ctx ended.
func AwaitGroup(ctx context.Context, group int) bool {
	return await(ctx, func() bool { return GroupDead(group) })
}

func await(ctx context.Context, holds func() bool) bool {
	for pause := time.Millisecond; !holds(); pause = min(2*pause, 50*time.Millisecond) {
		if !clock.Sleep(ctx, pause) {
			return holds()
		}
	}
	return true
}
