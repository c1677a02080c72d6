package daemon

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/guard"
	"baton/internal/record"
	"baton/internal/resource/stack"
	"baton/internal/sys/bounded"
	"baton/internal/sys/clock"
	"baton/internal/sys/hostlock"
)

// runDir is a node's files in run_dir, and the locks that make them this instance's.
type runDir struct {
	// lock is the host lock, shared with the guard. alone is the supervisor's own,
	// and tells a live namesake from a dead one whose guard is still demoting.
	lock, alone *hostlock.Lock
	files       guard.Files
	// host is kept in run_dir, so that an instance knows its predecessors' member keys from a namesake's.
	host      record.Instance
	inherited core.Inherited
	steps     stack.List // as found at the start
	// fresh: there was no host lock, so run_dir may say nothing of a predecessor.
	fresh bool
}

const supervisorSuffix = "+supervisor"

func filesOf(cfg config.Config) guard.Files {
	return guard.Files(hostlock.Path(cfg.RunDir, cfg.Service, cfg.Node))
}

// diskLimit is how long a look at run_dir may take.
const diskLimit = 2 * time.Second

// lookups is shared, so that a hung run_dir delays a folder's services once, and not once each.
var lookups bounded.Lane

// LeftActive reports whether an earlier baton may have left the service active, and not frozen.
// Other nodes then count on its prompt demotion.
func LeftActive(cfg config.Config) bool {
	files, active := filesOf(cfg), false
	err := lookups.Do(context.Background(), diskLimit, func() error {
		active = files.MayBeActive() && files.FrozenTerm() == 0
		return nil
	})
	return err != nil || active
}

// awaitRunDir waits while run_dir does not answer, so that a stop is heeded meanwhile.
func awaitRunDir(ctx context.Context, cfg config.Config, log *slog.Logger) error {
	var disk bounded.Lane
	look := func() error { _, _ = os.Lstat(string(filesOf(cfg))); return nil }
	if disk.Do(ctx, diskLimit, look) != nil && ctx.Err() == nil {
		log.Warn("waiting for run_dir, which does not answer; look for a hung mount or disk", "run_dir", cfg.RunDir)
		return disk.Do(ctx, core.Never, look)
	}
	return ctx.Err()
}

// claimRunDir takes the host lock and makes sure that no hook of an earlier instance is running.
// It waits while the lock's file cannot be made for a reason that may pass.
func claimRunDir(ctx context.Context, cfg config.Config, log *slog.Logger) (*runDir, error) {
	for first := true; ; first = false {
		d, err := tryClaim(ctx, cfg, log)
		if !errors.Is(err, unix.ENOSPC) && !errors.Is(err, unix.EDQUOT) && !errors.Is(err, unix.EROFS) {
			return d, err
		}
		if first {
			log.Warn("waiting for run_dir, which is full or read-only", "err", err)
		}
		if !clock.Sleep(ctx, time.Second) {
			return nil, err
		}
	}
}

func tryClaim(ctx context.Context, cfg config.Config, log *slog.Logger) (*runDir, error) {
	d := &runDir{files: filesOf(cfg)}
	_, err := os.Lstat(string(d.files))
	d.fresh = errors.Is(err, fs.ErrNotExist)
	// Before any file is made, so that a second try is refused like the first.
	if err := refuseRenaming(cfg, d.fresh); err != nil {
		return nil, err
	}
	wait, cancel := context.WithTimeout(ctx, cfg.LeaseTTL)
	defer cancel()
	d.alone, err = hostlock.Acquire(wait, cfg.RunDir, cfg.Service+supervisorSuffix, cfg.Node)
	if held, ok := errors.AsType[*hostlock.HeldError](err); ok {
		return nil, fmt.Errorf("%w: %q is already running here: %w", core.ErrDuplicate, cfg.Node, held)
	}
	if err != nil {
		return nil, err
	}
	if d.lock, err = awaitEarlierGuard(ctx, cfg, log); err != nil {
		d.alone.Close()
		return nil, err
	}
	if err := d.inherit(ctx); err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func awaitEarlierGuard(ctx context.Context, cfg config.Config, log *slog.Logger) (*hostlock.Lock, error) {
	longest := 2*cfg.DemotionTime() + cfg.Hooks.SelfFence.Timeout + 4*hooks.KillWait
	ctx, cancel := context.WithTimeout(ctx, longest)
	defer cancel()
	slow := time.AfterFunc(time.Second, func() { log.Info("waiting for an earlier baton's guard to finish demoting the service") })
	defer slow.Stop()
	lock, err := hostlock.Acquire(ctx, cfg.RunDir, cfg.Service, cfg.Node)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("an earlier baton's guard still holds the host lock after %v; it may be frozen: end the baton-guard process, then start baton again", longest)
	}
	return lock, err
}

func (d *runDir) inherit(ctx context.Context) error {
	if err := d.files.Ledger().KillLeftover(ctx); err != nil {
		return fmt.Errorf("a hook of an earlier baton may still be running: %w", err)
	}
	d.inherited.Active = d.files.MayBeActive()

	// A new lock file does not prove the predecessor dead, so its member key must count as a namesake's.
	text, _ := os.ReadFile(d.hostFile())
	if d.fresh || d.host.UnmarshalText(text) != nil || d.host == 0 {
		d.host = newInstance()
		d.saveHost()
	}
	return nil
}

func (d *runDir) hostFile() string { return string(d.files) + ".host" }

// saveHost may fail: the next instance then waits for this one's lease to run out.
func (d *runDir) saveHost() { _ = os.WriteFile(d.hostFile(), []byte(d.host.String()), 0o600) }

// mend makes those of the files again that were deleted, and calls relocked if the host lock was one.
func (d *runDir) mend(cfg *config.Config, relocked func()) error {
	if _, err := d.alone.Renew(cfg.RunDir, cfg.Service+supervisorSuffix, cfg.Node); err != nil {
		return err
	}
	renewed, err := d.lock.Renew(cfg.RunDir, cfg.Service, cfg.Node)
	if err != nil {
		return err
	}
	if renewed {
		relocked()
	}
	if info, err := os.Lstat(d.hostFile()); renewed || err != nil || info.Size() == 0 {
		d.saveHost()
	}
	return nil
}

func (d *runDir) close() {
	_ = bounded.Call(diskLimit, func() error { return errors.Join(d.lock.Close(), d.alone.Close()) })
}

func newInstance() record.Instance {
	var b [8]byte
	rand.Read(b[:])
	return record.Instance(binary.BigEndian.Uint64(b[:]) | 1) // never 0
}
