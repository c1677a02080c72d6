package daemon

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/guard"
	"baton/internal/hooks"
	"baton/internal/hostlock"
	"baton/internal/record"
)

// place is a node's files in run_dir, and the locks that make them this instance's.
type place struct {
	// lock is the host lock, shared with the guard. alone is the supervisor's own,
	// and tells a live namesake from a dead one whose guard is still demoting.
	lock, alone *hostlock.Lock
	files       guard.Files
	// host is kept in run_dir, so that an instance knows its predecessors' member keys from a namesake's.
	host   record.Instance
	legacy core.Legacy
	// fresh: run_dir had nothing of this node, so it says nothing of a predecessor.
	fresh bool
}

const supervisorSuffix = "+supervisor"

func filesOf(cfg config.Config) guard.Files {
	return guard.Files(hostlock.Path(cfg.RunDir, cfg.Service, cfg.Node))
}

// LeftActive reports whether an earlier baton may have left the service active, and not frozen.
// Other nodes then count on its prompt demotion.
func LeftActive(cfg config.Config) bool {
	files := filesOf(cfg)
	return files.MayBeActive() && files.FrozenTerm() == 0
}

// claimPlace takes the host lock and makes sure that no hook of an earlier instance is running.
func claimPlace(ctx context.Context, cfg config.Config, log *slog.Logger) (*place, error) {
	// Before any file is made, so that a second try is refused like the first.
	if err := refuseRenaming(cfg); err != nil {
		return nil, err
	}
	wait, cancel := context.WithTimeout(ctx, cfg.LeaseTTL)
	defer cancel()
	alone, err := hostlock.Acquire(wait, cfg.RunDir, cfg.Service+supervisorSuffix, cfg.Node)
	if held, ok := errors.AsType[*hostlock.HeldError](err); ok {
		return nil, fmt.Errorf("%w: %q is already running here: %w", core.ErrDuplicate, cfg.Node, held)
	}
	if err != nil {
		return nil, err
	}
	p := &place{alone: alone, files: filesOf(cfg)}
	if p.lock, err = outwaitGuard(ctx, cfg, log); err != nil {
		alone.Close()
		return nil, err
	}
	if err := p.inherit(ctx); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func outwaitGuard(ctx context.Context, cfg config.Config, log *slog.Logger) (*hostlock.Lock, error) {
	longest := 2*cfg.Hooks.BecomeStandbyFromActive.Timeout + cfg.Hooks.SelfFence.Timeout + 4*hooks.KillWait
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

func (p *place) inherit(ctx context.Context) error {
	if err := p.files.Ledger().KillLeftover(ctx); err != nil {
		return fmt.Errorf("a hook of an earlier baton may still be running: %w", err)
	}
	p.legacy.Active = p.files.MayBeActive()

	file := string(p.files) + ".host"
	if text, err := os.ReadFile(file); err == nil && p.host.UnmarshalText(text) == nil && p.host != 0 {
		return nil
	}
	p.host, p.fresh = newInstance(), true
	return os.WriteFile(file, []byte(p.host.String()), 0o600)
}

func (p *place) close() {
	p.lock.Close()
	p.alone.Close()
}

func newInstance() record.Instance {
	var b [8]byte
	rand.Read(b[:])
	return record.Instance(binary.BigEndian.Uint64(b[:]) | 1) // never 0
}
