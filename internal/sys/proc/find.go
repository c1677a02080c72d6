package proc

import (
	"bytes"
	"io"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// tick is the unit of Process.Start, which Linux fixes for user space.
const tick = 10 * time.Millisecond

// Age is how long ago the process started.
func (p Process) Age() time.Duration {
	var up unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &up) // it cannot fail for this clock
	return time.Duration(up.Nano()) - time.Duration(p.Start)*tick
}

// ExistedAt reports whether the process had started when the wall clock showed t.
func (p Process) ExistedAt(t time.Time) bool {
	if time.Since(t) <= p.Age() {
		return true
	}
	// The clock may have been set forward since t. The process's folder
	// keeps the time at which it was first looked at, by the clock as it was then.
	folder, err := os.Stat(procPath(p.PID, ""))
	return err == nil && !folder.ModTime().After(t)
}

// Oldest returns the live process of that name that started first. This program's own processes
// do not count, nor do the commands that it is running. Daemons that those have started do.
func Oldest(name string) (oldest Process, found bool, err error) {
	if err := Check(); err != nil {
		return oldest, false, err
	}
	seen := map[int]bool{}
	// A process may fork and end between a listing and its turn, so a second listing looks for its child.
	for listing := 0; listing < 2 && !found; listing++ {
		pids, err := numberedEntries("/proc")
		if err != nil {
			return oldest, false, err
		}
		for _, pid := range pids {
			if seen[pid] {
				continue
			}
			seen[pid] = true
			p, err := Read(pid)
			if err != nil || p.Dead || !p.isNamed(name) || p.isOurs() {
				continue
			}
			if !found || p.Start < oldest.Start {
				oldest, found = p, true
			}
		}
	}
	return oldest, found, nil
}

// Twin returns the live process of this user that has exactly these arguments,
// and the same view of processes and mounts as this one. name is what it calls itself.
func Twin(name string, argv []string) (_ Process, found bool, err error) {
	if err := Check(); err != nil {
		return Process{}, false, err
	}
	pids, err := numberedEntries("/proc")
	for _, pid := range pids {
		p, err := Read(pid)
		if err != nil || p.Dead || p.Name != name || !sameNamespace(pid, "pid") || !sameNamespace(pid, "mnt") {
			continue
		}
		var owner unix.Stat_t
		line, _ := os.ReadFile(procPath(pid, "cmdline"))
		if string(line) == strings.Join(argv, "\x00")+"\x00" && unix.Stat(procPath(pid, ""), &owner) == nil && int(owner.Uid) == os.Geteuid() {
			return p, true, nil
		}
	}
	return Process{}, false, err
}

// sameNamespace says yes in doubt: a program with file capabilities hides its namespaces even from its own user.
func sameNamespace(pid int, kind string) bool {
	ours, _ := os.Readlink("/proc/self/ns/" + kind)
	theirs, err := os.Readlink(procPath(pid, "ns/"+kind))
	return err != nil || theirs == ours
}

// Newest returns the processes that got their ids last, at most count of them.
// It reads only those, so it is quick on a host with thousands.
func Newest(count int) (found []Process) {
	pids, _ := numberedEntries("/proc")
	slices.Sort(pids)
	// Ids wrap around, and the last field here is the latest.
	load, _ := os.ReadFile("/proc/loadavg")
	if last, err := strconv.Atoi(strings.TrimSpace(string(load[bytes.LastIndexByte(load, ' ')+1:]))); err == nil {
		older, _ := slices.BinarySearch(pids, last+1)
		pids = slices.Concat(pids[older:], pids[:older])
	}
	for _, pid := range pids[max(0, len(pids)-count):] {
		if p, err := Read(pid); err == nil && !p.Dead {
			found = append(found, p)
		}
	}
	return found
}

// isNamed takes the rest of a long name from the command line, where a script's name comes after its interpreter's.
func (p Process) isNamed(name string) bool {
	if p.Name == name {
		return true
	}
	if len(name) <= MaxName || p.Name != name[:MaxName] {
		return false
	}
	if program, _ := os.Readlink(procPath(p.PID, "exe")); path.Base(program) == name {
		return true
	}
	file, err := os.Open(procPath(p.PID, "cmdline"))
	if err != nil {
		return false
	}
	defer file.Close()
	line, _ := io.ReadAll(io.LimitReader(file, 2*unix.PathMax))
	args := strings.Split(string(line), "\x00")
	return slices.ContainsFunc(args[:min(len(args), 3)], func(arg string) bool { return path.Base(arg) == name })
}

func (p Process) isOurs() bool {
	self := os.Getpid()
	// A command's descendants have its mark, and only the command itself has its own.
	isCommand := lockLimit(p.PID) == Family{Leader: p.PID, Start: p.Start}.Mark()
	if p.PID == self || isCommand {
		return true
	}
	// The links are compared and not followed, since the program's disk may hang.
	ours, _ := os.Readlink(procPath(self, "exe"))
	theirs, err := os.Readlink(procPath(p.PID, "exe"))
	return err == nil && theirs == ours
}
