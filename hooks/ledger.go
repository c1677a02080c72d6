package hooks

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Ledger names the running hooks, so that another process
// can kill them when the one that started them is dead or frozen.
//
// It is a directory with an empty file for each hook, whose name is the whole
// record. So a record is never half written, supervisor and guard cannot
// overwrite each other's, and there is no lock for a frozen process to hold.
type Ledger struct{ dir string }

// NewLedger returns the ledger at path, which is created on first use. Its
// parent must exist and be safe from other users.
func NewLedger(path string) *Ledger { return &Ledger{dir: path} }

// Path is the argument for NewLedger in another process.
func (l *Ledger) Path() string { return l.dir }

// ErrLedgerUnreadable is wrapped by an error of KillLeftover when no hook is
// known to have survived, but those of other processes could not be looked up.
var ErrLedgerUnreadable = errors.New("cannot read the record of running hooks")

type record struct {
	group, session int
	start          uint64 // the leader's start, in clock ticks since boot
	until          uint64 // by when the hook should be long over, likewise
	world          string // the boot and PID namespace in which the rest has meaning
}

const (
	recordFormat   = "pgid%d_sid%d_start%d_until%d_%s"
	ticksPerSecond = 100 // USER_HZ
)

func (r record) name() string {
	return fmt.Sprintf(recordFormat, r.group, r.session, r.start, r.until, r.world)
}

func parseRecord(name string) (r record, ok bool) {
	_, err := fmt.Sscanf(name, recordFormat, &r.group, &r.session, &r.start, &r.until, &r.world)
	// To kill(2), groups 0 and 1 mean "my own" and "everything".
	return r, err == nil && r.group > 1
}

func thisWorld() (string, error) {
	if err := checkProc(); err != nil {
		return "", err
	}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return "", err
	}
	var ns unix.Stat_t
	if err := unix.Stat("/proc/self/ns/pid", &ns); err != nil {
		return "", fmt.Errorf("stat /proc/self/ns/pid: %w", err)
	}
	return fmt.Sprintf("ns%d_boot%s", ns.Ino, strings.TrimSpace(string(boot))), nil
}

// ledgerWait is how long run_dir may hold up what must go ahead without it.
const ledgerWait = time.Second

// entry is the record of a hook of this process.
type entry struct {
	ledger *Ledger
	record
	written bool // or may yet be, by a call that hangs
}

// ended holds this process's hooks of which the disk may not tell the truth: true for one that has
// survivors, whose file may be missing, and false for one that is over, whose file may remain.
var ended = struct {
	sync.Mutex
	survives map[entryKey]bool
}{survives: map[entryKey]bool{}}

type entryKey struct {
	dir string
	record
}

// add records a leader's family. Even with an error, the entry may need closing.
func (l *Ledger) add(ctx context.Context, leader process, timeout time.Duration, bestEffort bool) (*entry, error) {
	world, err := thisWorld()
	if err != nil {
		return nil, err
	}
	if bestEffort {
		wait := ledgerWait
		if timeout > 0 {
			wait = min(wait, timeout/4)
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, wait)
		defer cancel()
	}
	until := leader.start + uint64((max(timeout, 0)+time.Minute)/time.Second)*ticksPerSecond
	r := record{leader.pid, leader.session, leader.start, until, world}
	err = onDisk(ctx, l.dir, func() error {
		if err := os.Mkdir(l.dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		return os.WriteFile(l.path(r), nil, 0o600)
	})
	return &entry{l, r, err == nil || errors.Is(err, ErrNoAnswer)}, err
}

// Recall has KillLeftover look for another process's hook even if its file is gone. name is from Spec.OnRecord, or empty.
func (l *Ledger) Recall(name string) {
	if r, ok := parseRecord(name); ok {
		ended.Lock()
		defer ended.Unlock()
		ended.survives[entryKey{l.dir, r}] = true
	}
}

func (l *Ledger) path(r record) string { return filepath.Join(l.dir, r.name()) }

// close removes the record, unless there are survivors. e may be nil.
func (e *entry) close(survivors bool) error {
	if e == nil || !e.written && !survivors {
		return nil
	}
	ended.Lock()
	ended.survives[entryKey{e.ledger.dir, e.record}] = survivors
	ended.Unlock()
	if survivors {
		return nil
	}
	return e.ledger.remove(e.record)
}

func (l *Ledger) remove(r record) error {
	remove := func() error {
		if err := os.Remove(l.path(r)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		ended.Lock()
		defer ended.Unlock()
		delete(ended.survives, entryKey{l.dir, r})
		return nil
	}
	err := l.briefly(remove)
	if errors.Is(err, ErrNoAnswer) {
		// The record may yet be written, and would have the next baton kill a daemon that the hook started.
		go onDisk(context.Background(), l.dir, remove) //nolint:errcheck // the first failure has been reported
	}
	return err
}

func (l *Ledger) briefly(f func() error) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	// In two steps, so that f gets to run after a time in which this whole process was frozen.
	defer time.AfterFunc(ledgerWait/2, func() { time.AfterFunc(ledgerWait/2, cancel) }).Stop()
	return onDisk(ctx, l.dir, f)
}

// list returns the records, each with whether its hook may be running. With an error, only this process's are there.
func (l *Ledger) list() (map[record]bool, error) {
	var files []fs.DirEntry
	err := l.briefly(func() (err error) {
		if files, err = os.ReadDir(l.dir); errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
	records := map[record]bool{}
	if err == nil {
		for _, file := range files {
			if r, ok := parseRecord(file.Name()); ok {
				records[r] = true
			}
		}
	}
	ended.Lock()
	defer ended.Unlock()
	for key, survives := range ended.survives {
		if key.dir == l.dir {
			records[key.record] = survives
		}
	}
	return records, err
}

// KillLeftover kills every recorded hook and waits until it is dead, for at
// most KillWait. Nil means that none is left. After an error the record stays,
// so the call can be repeated. The signal is sent even if ctx has ended.
func (l *Ledger) KillLeftover(ctx context.Context) error {
	if l == nil {
		return nil
	}
	done := make(chan error, 1)
	go func() {
		ctx, cancel := context.WithTimeout(ctx, deathWait)
		defer cancel()
		done <- l.killLeftover(ctx)
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(KillWait):
		return fmt.Errorf("cannot make sure that no earlier hook still runs: %w", ErrNoAnswer)
	}
}

func (l *Ledger) killLeftover(ctx context.Context) error {
	records, unreadable := l.list()
	var errs []error
	for r, mayRun := range records {
		world, err := thisWorld()
		if err != nil {
			return fmt.Errorf("cannot look for leftover hooks: %w", err)
		}
		// Hooks of another boot or container ended with it.
		if mayRun && r.world == world {
			if err := l.kill(ctx, r); err != nil {
				errs = append(errs, err)
				continue
			}
		}
		if unreadable == nil {
			_ = l.remove(r) // the record of a dead family is harmless
		}
	}
	if len(errs) == 0 && unreadable != nil {
		return fmt.Errorf("%w: %w; check run_dir", ErrLedgerUnreadable, unreadable)
	}
	return errors.Join(errs...)
}

// kill ends a recorded family, unless its hook has just succeeded: then what remains are its daemons.
func (l *Ledger) kill(ctx context.Context, r record) error {
	grouped, doubt := r.ownsGroup(l.path(r))
	if records, err := l.list(); err == nil && !records[r] {
		return nil
	}
	if !(family{r.group, r.start, grouped}).kill(ctx) {
		return fmt.Errorf("an earlier hook (process group %d) is still alive after SIGKILL; it is stuck in the kernel or belongs to another user: see `ps -eo pid,pgid,user,stat,args`", r.group)
	}
	if doubt != nil && !groupDead(r.group) {
		return doubt
	}
	return nil
}

// ownsGroup reports whether the group's number has not passed to strangers. The kernel
// reuses a number only once the whole group has gone, so one member that is
// provably the hook's, or provably not, decides for all.
func (r record) ownsGroup(path string) (owns bool, doubt error) {
	if leader, err := readProcess(r.group); err == nil {
		return leader.start == r.start, nil
	}
	found := members(r.group)
	// A group never leaves its session, and nobody predates its leader.
	stranger := func(p process) bool { return p.session != r.session || p.start < r.start }
	switch {
	case len(found) == 0:
		return false, fmt.Errorf("process group %d may be left over from a hook but is hidden in /proc; if it is, kill it, and if not, delete %s", r.group, path)
	case slices.ContainsFunc(found, stranger):
		return false, nil
	case !slices.ContainsFunc(found, func(p process) bool { return p.start <= r.until }):
		return false, fmt.Errorf("cannot tell whether process group %d is left over from a hook; if it is, kill it, and if not, delete %s", r.group, path)
	}
	return true, nil
}
