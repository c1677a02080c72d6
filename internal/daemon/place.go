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

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/hooks"
	"baton/internal/hostlock"
	"baton/internal/record"
)

// place is a node's files in run_dir, and the host lock that makes them this instance's.
type place struct {
	lock   *hostlock.Lock
	path   string
	ledger *hooks.Ledger
	// host is kept in run_dir, so that an instance knows its predecessors' member keys from a namesake's.
	host   record.Instance
	legacy core.Legacy
}

// claimPlace takes the host lock and makes sure that no hook of an earlier instance is running.
func claimPlace(ctx context.Context, cfg config.Config, log *slog.Logger) (*place, error) {
	wait, cancel := context.WithTimeout(ctx, cfg.LeaseTTL)
	defer cancel()
	lock, err := hostlock.Acquire(wait, cfg.RunDir, cfg.Service, cfg.Node)
	if held, ok := errors.AsType[*hostlock.HeldError](err); ok {
		return nil, fmt.Errorf("%w: %q is already running here: %w", core.ErrDuplicate, cfg.Node, held)
	}
	if err != nil {
		return nil, err
	}
	p := &place{lock: lock, path: hostlock.Path(cfg.RunDir, cfg.Service, cfg.Node)}
	p.ledger = hooks.NewLedger(p.path + ".hooks")
	if err := p.inherit(ctx); err != nil {
		p.close()
		return nil, err
	}
	if p.legacy.Active {
		log.Warn("an earlier baton on this node ended while the service was active")
	}
	return p, nil
}

func (p *place) inherit(ctx context.Context) error {
	if err := p.ledger.KillLeftover(ctx); err != nil {
		return fmt.Errorf("a hook of an earlier baton may still be running: %w", err)
	}
	_, err := os.Stat(p.activeMark())
	p.legacy.Active = !errors.Is(err, fs.ErrNotExist)

	file := p.path + ".host"
	if text, err := os.ReadFile(file); err == nil && p.host.UnmarshalText(text) == nil && p.host != 0 {
		return nil
	}
	p.host = newInstance()
	return os.WriteFile(file, []byte(p.host.String()), 0o600)
}

// activeMark names the file that exists from before become_active until a demotion has succeeded.
func (p *place) activeMark() string { return p.path + ".active" }

func (p *place) close() { p.lock.Close() }

func newInstance() record.Instance {
	var b [8]byte
	rand.Read(b[:])
	return record.Instance(binary.BigEndian.Uint64(b[:]) | 1) // never 0
}
