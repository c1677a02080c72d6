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
	"time"

	"golang.org/x/sys/unix"
)

// Ledger names the process groups of running hooks, so that another process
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

// add records the group led by pid, and returns the record's path.
func (l *Ledger) add(pid int, timeout time.Duration) (string, error) {
	world, err := thisWorld()
	if err != nil {
		return "", err
	}
	p, err := readProcess(pid)
	if err != nil {
		return "", err
	}
	if err := os.Mkdir(l.dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	until := p.start + uint64((max(timeout, 0)+time.Minute)/time.Second)*ticksPerSecond
	path := filepath.Join(l.dir, record{pid, p.session, p.start, until, world}.name())
	return path, os.WriteFile(path, nil, 0o600)
}

func removeRecord(path string) error {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// KillLeftover kills every recorded hook and waits until it is dead, for at
// most KillWait. Nil means that none is left. After an error the record stays,
// so the call can be repeated. The signal is sent even if ctx has ended.
func (l *Ledger) KillLeftover(ctx context.Context) error {
	if l == nil {
		return nil
	}
	entries, err := os.ReadDir(l.dir)
	if errors.Is(err, fs.ErrNotExist) || (err == nil && len(entries) == 0) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("%w: %w; check run_dir", ErrLedgerUnreadable, err)
	}
	world, err := thisWorld()
	if err != nil {
		return fmt.Errorf("cannot look for leftover hooks: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, KillWait)
	defer cancel()
	var errs []error
	for _, entry := range entries {
		r, ok := parseRecord(entry.Name())
		if !ok {
			continue
		}
		path := filepath.Join(l.dir, entry.Name())
		// Hooks of another boot or container ended with it.
		if r.world == world {
			if err := r.kill(ctx, path); err != nil {
				errs = append(errs, err)
				continue
			}
		}
		_ = removeRecord(path) // the record of a dead group is harmless
	}
	return errors.Join(errs...)
}

// kill ends the group, unless its number has passed to strangers. The kernel
// reuses a number only once the whole group has gone, so one member that is
// provably the hook's, or provably not, decides for all.
func (r record) kill(ctx context.Context, path string) error {
	if leader, err := readProcess(r.group); err == nil {
		if leader.start != r.start {
			return nil
		}
	} else if found := members(r.group); len(found) > 0 {
		// A group never leaves its session, and nobody predates its leader.
		if slices.ContainsFunc(found, func(p process) bool { return p.session != r.session || p.start < r.start }) {
			return nil
		}
		if !slices.ContainsFunc(found, func(p process) bool { return p.start <= r.until }) && !groupDead(r.group) {
			return fmt.Errorf("cannot tell whether process group %d is left over from a hook; if it is, kill it, and if not, delete %s", r.group, path)
		}
	} else {
		if groupDead(r.group) {
			return nil
		}
		return fmt.Errorf("process group %d may be left over from a hook but is hidden in /proc; if it is, kill it, and if not, delete %s", r.group, path)
	}
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil // it has just succeeded, and what remains are its daemons
	}
	_ = unix.Kill(-r.group, unix.SIGKILL)
	if !awaitGroup(ctx, r.group) {
		return fmt.Errorf("process group %d of an earlier hook is still alive after SIGKILL; it is stuck in the kernel or belongs to another user: see `pgrep -ag %d`", r.group, r.group)
	}
	return nil
}
