package hooks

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

// family is a command and all that descends from it.
//
// A process can leave its group and session, and lose its parent. So the command gets a mark, in
// two places that children inherit: the soft limit on file locks, which Linux has not enforced since
// 2.4, and a variable. The first outlasts `env -i` and the second `su`. Unlike a subreaper or a
// cgroup, a mark needs no process and no privilege, and can be found after baton has died.
type family struct {
	leader int
	start  uint64 // the leader's, in clock ticks since boot
	// grouped says that the process group with the leader's number is known to be this family's.
	grouped bool
}

const (
	markVariable = "_BATON_RUN"
	// markFlag tells a mark from a limit that somebody meant, and from "unlimited".
	markFlag = 1 << (bits.UintSize - 2)
	pidBits  = 22
)

// mark follows from what the ledger records anyway.
func (f family) mark() uint64 { return markFlag | (f.start<<pidBits|uint64(f.leader))&(markFlag-1) }

func isMark(limit uint64) bool { return limit&^(markFlag-1) == markFlag }

// markLeader sets the limit. Where a hard limit forbids that, the variable has to do.
func (f family) markLeader() {
	var limit unix.Rlimit
	if unix.Prlimit(f.leader, unix.RLIMIT_LOCKS, nil, &limit) == nil {
		limit.Cur = f.mark()
		_ = unix.Prlimit(f.leader, unix.RLIMIT_LOCKS, &limit, nil)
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

func (f family) hasVariable(pid int) bool {
	environ, _ := os.ReadFile(procPath(pid, "environ"))
	return bytes.Contains(environ, []byte(markVariable+"="+strconv.FormatUint(f.mark(), 10)+"\x00"))
}

// search is one pass over the host's processes.
type search struct {
	family
	seen      map[int]bool
	members   map[int]bool
	unrelated []process // so far
}

// maxListings ends a search on a host that starts processes without pause.
const maxListings = 8

// stop sends SIGSTOP to each member as it is found, so that it can neither fork nor orphan its
// children, and returns those that are alive and may be signalled. It lists /proc again until nothing
// is new, since a process may have forked and gone between the listing and its turn.
func (f family) stop() (stopped []process) {
	if f.start == 0 || checkProc() != nil {
		return nil
	}
	s := search{family: f, seen: map[int]bool{os.Getpid(): true}, members: map[int]bool{}}
	for listing := 0; listing < maxListings && s.list(); listing++ {
		for p, ok := s.nextMember(); ok; p, ok = s.nextMember() {
			if !p.dead && unix.Kill(p.pid, unix.SIGSTOP) == nil {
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
		if isMark(limit) && limit != s.mark() {
			continue // another command's
		}
		if p, err := readProcess(pid); err == nil && p.start >= s.start {
			p.marked = limit == s.mark() || s.hasVariable(pid)
			s.unrelated = append(s.unrelated, p)
		}
	}
	return news
}

func (s *search) nextMember() (process, bool) {
	i := slices.IndexFunc(s.unrelated, s.related)
	if i < 0 {
		return process{}, false
	}
	p := s.unrelated[i]
	s.members[p.pid], s.unrelated = true, slices.Delete(s.unrelated, i, i+1)
	return p, true
}

func (s *search) related(p process) bool {
	leads := p.pid == s.leader && p.start == s.start
	inGroup := s.grouped && p.group == s.leader
	return p.marked || leads || inGroup || s.members[p.parent] || s.members[p.group] || s.members[p.session]
}

// searchWait is how long the group waits for its SIGKILL if reading /proc hangs.
const searchWait = time.Second

// kill ends the family, and reports whether it was dead before ctx ended. It signals even if ctx has
// ended. A process outside the group that may not be signalled does not count.
func (f family) kill(ctx context.Context) bool {
	f.signalGroup(unix.SIGSTOP)
	late := time.AfterFunc(searchWait, func() { f.signalGroup(unix.SIGKILL) })
	found := f.stop()
	late.Stop()
	for {
		// Children first: the kernel wakes a stopped group when its last parent outside it dies.
		for _, p := range slices.Backward(found) {
			_ = unix.Kill(p.pid, unix.SIGKILL)
		}
		f.signalGroup(unix.SIGKILL)
		if len(found) == 0 {
			break
		}
		if !await(ctx, func() bool { return !slices.ContainsFunc(found, process.alive) }) || ctx.Err() != nil {
			return false
		}
		found = f.stop()
	}
	return !f.grouped || awaitGroup(ctx, f.leader)
}

func (f family) signalGroup(sig unix.Signal) {
	if f.grouped {
		_ = unix.Kill(-f.leader, sig)
	}
}
