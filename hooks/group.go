package hooks

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sys/clock"
)

// KillWait bounds the wait for a command's processes to die after SIGKILL.
const KillWait = 5 * time.Second

// process is a line of /proc/PID/stat.
type process struct {
	pid, parent, group, session int
	start                       uint64 // clock ticks since boot
	dead                        bool   // a zombie: it can do nothing more
	marked                      bool   // a search found its family's mark on it
}

func procPath(pid int, file string) string { return "/proc/" + strconv.Itoa(pid) + "/" + file }

func (p process) alive() bool {
	now, err := readProcess(p.pid)
	return err == nil && now.start == p.start && !now.dead
}

func readProcess(pid int) (process, error) {
	path := procPath(pid, "stat")
	data, err := os.ReadFile(path)
	if err != nil {
		return process{}, err
	}
	// The name, in brackets, may itself hold brackets and spaces.
	f := strings.Fields(string(data[bytes.LastIndexByte(data, ')')+1:]))
	if len(f) < 20 {
		return process{}, fmt.Errorf("%s is too short", path)
	}
	parent, err0 := strconv.Atoi(f[1])
	group, err1 := strconv.Atoi(f[2])
	session, err2 := strconv.Atoi(f[3])
	threads, err3 := strconv.Atoi(f[17])
	start, err4 := strconv.ParseUint(f[19], 10, 64)
	// A process shows as a zombie once its first thread ends, though others may run on.
	dead := (f[0] == "Z" || f[0] == "X") && threads <= 1
	return process{pid: pid, parent: parent, group: group, session: session, start: start, dead: dead}, errors.Join(err0, err1, err2, err3, err4)
}

// checkProc makes sure that /proc numbers processes as our system calls do.
func checkProc() error {
	if self, err := os.Readlink("/proc/self"); err != nil || self != strconv.Itoa(os.Getpid()) {
		return errors.New("/proc is missing or belongs to another PID namespace; mount a fresh one")
	}
	return nil
}

// members lists the visible processes of a group, zombies included.
func members(group int) []process {
	if checkProc() != nil {
		return nil
	}
	pids, _ := numberedEntries("/proc")
	var found []process
	for _, pid := range pids {
		if g, err := unix.Getpgid(pid); err == nil && g != group {
			continue
		}
		if p, err := readProcess(pid); err == nil && p.group == group {
			found = append(found, p)
		}
	}
	return found
}

// groupDead reports whether nothing in the group can run again. Zombies count
// as dead, since reaping orphans is up to an init that may never do it.
func groupDead(group int) bool {
	if errors.Is(unix.Kill(-group, 0), unix.ESRCH) {
		return true
	}
	found := members(group)
	for _, p := range found {
		if !p.dead {
			return false
		}
	}
	return len(found) > 0 // a group that exists but cannot be seen is alive
}

// awaitGroup reports whether the group died before ctx ended.
func awaitGroup(ctx context.Context, group int) bool {
	return await(ctx, func() bool { return groupDead(group) })
}

func await(ctx context.Context, holds func() bool) bool {
	for pause := time.Millisecond; !holds(); pause = min(2*pause, 50*time.Millisecond) {
		if !clock.Sleep(ctx, pause) {
			return holds()
		}
	}
	return true
}
