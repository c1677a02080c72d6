// Package ledger records the running hooks on disk, and kills those that a dead or frozen process has left.
package ledger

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

	"baton/hooks"
	"baton/internal/sys/bounded"
	"baton/internal/sys/proc"
)

// Ledger names the running hooks, so that another process
// can kill them when the one that started them is dead or frozen.
//
// It is a directory with an empty file for each hook, whose name is the whole
// record. So a record is never half written, supervisor and guard cannot
// overwrite each other's, and there is no lock for a frozen process to hold.
type Ledger struct{ dir string }

// New returns the ledger at path, which is created on first use. Its
// parent must exist and be safe from other users.
func New(path string) *Ledger { return &Ledger{dir: path} }

// ErrUnreadable is wrapped by an error of KillLeftover when no hook is
// known to have survived, but those of other processes could not be looked up.
var ErrUnreadable = errors.New("cannot read the record of running hooks")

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
	if err := proc.Check(); err != nil {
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

// Run is hooks.Run, with the hook recorded before any of the user's code runs. With bestEffort it
// runs even if the ledger cannot be written. onRecord gets the record's name before the hook
// starts, even if it could not be written: see Recall.
func (l *Ledger) Run(ctx context.Context, spec hooks.Spec, bestEffort bool, onRecord func(name string)) hooks.Result {
	var r *record
	written := false // or may yet be, by a call that hangs
	spec.OnStart = func(ctx context.Context, pid int, start uint64) (warning, err error) {
		if r, err = newRecord(pid, start, spec.Command.Timeout); err == nil {
			err = l.add(ctx, *r, spec.Command.Timeout, bestEffort)
			written = err == nil || errors.Is(err, bounded.ErrDisk)
			onRecord(r.name())
		}
		switch {
		case err == nil:
			return nil, nil
		case bestEffort:
			return fmt.Errorf("not recorded in run_dir: %w", err), nil
		}
		return nil, fmt.Errorf("cannot record the hook in run_dir: %w; make sure that run_dir is writable and has room", err)
	}
	spec.OnEnd = func(survivors bool) error {
		if r != nil && (written || survivors) {
			l.remember(*r, survivors)
		}
		if !written || survivors {
			return nil
		}
		if err := l.remove(*r); err != nil {
			return fmt.Errorf("it is still recorded as running, so its daemons may be killed later: %w", err)
		}
		return nil
	}
	return hooks.Run(ctx, spec)
}

func newRecord(pid int, start uint64, timeout time.Duration) (*record, error) {
	leader, err := proc.Read(pid)
	if err != nil {
		return nil, err
	}
	if leader.Start != start { // then its mark would not follow from the record
		return nil, fmt.Errorf("cannot read /proc/%d/stat", pid)
	}
	world, err := thisWorld()
	if err != nil {
		return nil, err
	}
	until := start + uint64((max(timeout, 0)+time.Minute)/time.Second)*ticksPerSecond
	return &record{pid, leader.Session, start, until, world}, nil
}

func (l *Ledger) add(ctx context.Context, r record, timeout time.Duration, bestEffort bool) error {
	if bestEffort {
		wait := ledgerWait
		if timeout > 0 {
			wait = min(wait, timeout/4)
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, wait)
		defer cancel()
	}
	return bounded.OnDisk(ctx, l.dir, func() error {
		if err := os.Mkdir(l.dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		return os.WriteFile(l.path(r), nil, 0o600)
	})
}

// Recall has KillLeftover look for another process's hook even if its file is gone. name is from Run, or empty.
func (l *Ledger) Recall(name string) {
	if r, ok := parseRecord(name); ok {
		l.remember(r, true)
	}
}

func (l *Ledger) remember(r record, survives bool) {
	ended.Lock()
	defer ended.Unlock()
	ended.survives[entryKey{l.dir, r}] = survives
}

func (l *Ledger) path(r record) string { return filepath.Join(l.dir, r.name()) }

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
	if errors.Is(err, bounded.ErrDisk) {
		// The record may yet be written, and would have the next baton kill a daemon that the hook started.
		go bounded.OnDisk(context.Background(), l.dir, remove) //nolint:errcheck // the first failure has been reported
	}
	return err
}

func (l *Ledger) briefly(f func() error) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	// In two steps, so that f gets to run after a time in which this whole process was frozen.
	defer time.AfterFunc(ledgerWait/2, func() { time.AfterFunc(ledgerWait/2, cancel) }).Stop()
	return bounded.OnDisk(ctx, l.dir, f)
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
// most hooks.KillWait. Nil means that none is left. After an error the record stays,
// so the call can be repeated. The signal is sent even if ctx has ended.
func (l *Ledger) KillLeftover(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, proc.DeathWait)
	defer cancel()
	late := fmt.Errorf("cannot make sure that no earlier hook still runs: %w", bounded.ErrDisk)
	return bounded.Start(func() error { return l.killLeftover(ctx) }).Wait(hooks.KillWait, late)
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
		return fmt.Errorf("%w: %w; check run_dir", ErrUnreadable, unreadable)
	}
	return errors.Join(errs...)
}

// kill ends a recorded family, unless its hook has just succeeded: then what remains are its daemons.
func (l *Ledger) kill(ctx context.Context, r record) error {
	grouped, doubt := r.ownsGroup(l.path(r))
	if records, err := l.list(); err == nil && !records[r] {
		return nil
	}
	if !(proc.Family{Leader: r.group, Start: r.start, Grouped: grouped}).Kill(ctx) {
		return fmt.Errorf("an earlier hook (process group %d) is still alive after SIGKILL; it is stuck in the kernel or belongs to another user: see `ps -eo pid,pgid,user,stat,args`", r.group)
	}
	if doubt != nil && !proc.GroupDead(r.group) {
		return doubt
	}
	return nil
}

// ownsGroup reports whether the group's number has not passed to strangers. The kernel
// reuses a number only once the whole group has gone, so one member that is
// provably the hook's, or provably not, decides for all.
func (r record) ownsGroup(path string) (owns bool, doubt error) {
	if leader, err := proc.Read(r.group); err == nil {
		return leader.Start == r.start, nil
	}
	found := proc.Members(r.group)
	// A group never leaves its session, and nobody predates its leader.
	stranger := func(p proc.Process) bool { return p.Session != r.session || p.Start < r.start }
	switch {
	case len(found) == 0:
		return false, fmt.Errorf("process group %d may be left over from a hook but is hidden in /proc; if it is, kill it, and if not, delete %s", r.group, path)
	case slices.ContainsFunc(found, stranger):
		return false, nil
	case !slices.ContainsFunc(found, func(p proc.Process) bool { return p.Start <= r.until }):
		return false, fmt.Errorf("cannot tell whether process group %d is left over from a hook; if it is, kill it, and if not, delete %s", r.group, path)
	}
	return true, nil
}
