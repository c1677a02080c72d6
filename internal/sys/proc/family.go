package proc

import (
	"bytes"
	"context"
	"errors"
	"math/bits"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Family is a command and all that descends from it.
//
// A process can leave its group and session, and lose its parent. So the command gets a mark, in
// two places that children inherit: the soft limit on file locks, which Linux has not enforced since
// 2.4, and a variable. The first outlasts `env -i` and the second `su`. Unlike a subreaper or a
// cgroup, a mark needs no process and no privilege, and can be found after baton has died.
type Family struct {
	Leader int
	Start  uint64 // the leader's, in clock ticks since boot
	// Grouped says that the process group with the leader's number is known to be this family's.
	Grouped bool
}

const (
	// MarkVariable holds the mark in the environment.
	MarkVariable = "_BATON_RUN"
	// markFlag tells a mark from a limit that somebody meant, and from "unlimited".
	markFlag = 1 << (bits.UintSize - 2)
	pidBits  = 22
)

// Mark follows from the leader alone, so another process can work it out from a record.
func (f Family) Mark() uint64 { return markFlag | (f.Start<<pidBits|uint64(f.Leader))&(markFlag-1) }

func isMark(limit uint64) bool { return limit&^(markFlag-1) == markFlag }

// MarkLeader sets the limit. Where a hard limit forbids that, the variable has to do.
func (f Family) MarkLeader() {
	var limit unix.Rlimit
	if unix.Prlimit(f.Leader, unix.RLIMIT_LOCKS, nil, &limit) == nil {
		limit.Cur = f.Mark()
		_ = unix.Prlimit(f.Leader, unix.RLIMIT_LOCKS, &limit, nil)
	}
}

// lockLimit is 0 if it cannot be read.
func lockLimit(pid int) uint64 {
	var limit unix.Rlimit
	if err := unix.Prlimit(pid, unix.RLIMIT_LOCKS, nil, &limit); !errors.Is(err, unix.EPERM) {
		return limit.Cur
	}
	table, _ := os.ReadFile(procPath(pid, "limits")) // slower, but open to all
	_, row, _ := strings.Cut(string(table), "Max file locks")
	soft, _, _ := strings.Cut(strings.TrimSpace(row), " ")
	n, _ := strconv.ParseUint(soft, 10, 64)
	return n
}

func (f Family) hasVariable(pid int) bool {
	environ, _ := os.ReadFile(procPath(pid, "environ"))
	return bytes.Contains(environ, []byte(MarkVariable+"="+strconv.FormatUint(f.Mark(), 10)+"\x00"))
}

// search is one pass over the host's processes.
type search struct {
	Family
	seen      map[int]bool
	members   map[int]bool
	unrelated []Process // so far
}

// maxListings ends a search on a host that starts processes without pause.
const maxListings = 8

// stop sends SIGSTOP to each member as it is found, so that it can neither fork nor orphan its
// children, and returns those that are alive and may be signalled. It lists /proc again until nothing
// is new, since a process may have forked and gone between the listing and its turn.
func (f Family) stop() (stopped []Process) {
	if f.Start == 0 || Check() != nil {
		return nil
	}
	s := search{Family: f, seen: map[int]bool{os.Getpid(): true}, members: map[int]bool{}}
	for listing := 0; listing < maxListings && s.list(); listing++ {
		for p, ok := s.nextMember(); ok; p, ok = s.nextMember() {
			if !p.Dead && unix.Kill(p.PID, unix.SIGSTOP) == nil {
				stopped = append(stopped, p)
			}
		}
	}
	return stopped
}

// list takes in the processes that it has not seen yet, and reports whether there were any.
func (s *search) list() (news bool) {
	pids, _ := numberedEntries("/proc")
	for _, pid := range pids {
		if s.seen[pid] {
			continue
		}
		s.seen[pid], news = true, true
		limit := lockLimit(pid)
		if isMark(limit) && limit != s.Mark() {
			continue // another command's
		}
		if p, err := Read(pid); err == nil && p.Start >= s.Start {
			p.marked = limit == s.Mark() || s.hasVariable(pid)
			s.unrelated = append(s.unrelated, p)
		}
	}
	return news
}

func (s *search) nextMember() (Process, bool) {
	i := slices.IndexFunc(s.unrelated, s.related)
	if i < 0 {
		return Process{}, false
	}
	p := s.unrelated[i]
	s.members[p.PID], s.unrelated = true, slices.Delete(s.unrelated, i, i+1)
	return p, true
}

func (s *search) related(p Process) bool {
	leads := p.PID == s.Leader && p.Start == s.Start
	inGroup := s.Grouped && p.group == s.Leader
	return p.marked || leads || inGroup || s.members[p.parent] || s.members[p.group] || s.members[p.Session]
}

// searchWait is how long the group waits for its SIGKILL if reading /proc hangs.
const searchWait = time.Second

// Kill ends the family, and reports whether it was dead before ctx ended. It signals even if ctx has
// ended. A process outside the group that may not be signalled does not count.
func (f Family) Kill(ctx context.Context) bool {
	f.SignalGroup(unix.SIGSTOP)
	late := time.AfterFunc(searchWait, func() { f.SignalGroup(unix.SIGKILL) })
	found := f.stop()
	late.Stop()
	for {
		// Children first: the kernel wakes a stopped group when its last parent outside it dies.
		for _, p := range slices.Backward(found) {
			_ = unix.Kill(p.PID, unix.SIGKILL)
		}
		f.SignalGroup(unix.SIGKILL)
		if len(found) == 0 {
			break
		}
		if !await(ctx, func() bool { return !slices.ContainsFunc(found, Process.alive) }) || ctx.Err() != nil {
			return false
		}
		found = f.stop()
	}
	return !f.Grouped || AwaitGroup(ctx, f.Leader)
}

// SignalGroup signals the process group, if it is known to be this family's.
func (f Family) SignalGroup(sig unix.Signal) {
	if f.Grouped {
		_ = unix.Kill(-f.Leader, sig)
	}
}
