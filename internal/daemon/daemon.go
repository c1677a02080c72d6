// Package daemon connects the core to the world. It feeds it events and carries
// out its orders, and decides nothing itself.
package daemon

import (
	"context"
	"log/slog"
	"time"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/preflight"
)

// Options are what a run takes besides its settings.
type Options struct {
	// Log must never block: see package logging.
	Log       *slog.Logger
	Callbacks Callbacks
}

// Run supervises one service until ctx ends, then gives up whatever it holds
// and returns. Settings that this host cannot run are refused before anything is touched.
func Run(ctx context.Context, cfg config.Config, opts Options) error {
	addresses, err := preflight.Check(cfg)
	if err != nil {
		return err
	}
	log := opts.Log.With("service", cfg.Service, "node", cfg.Node)
	place, err := claimPlace(ctx, cfg, log)
	if err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	defer place.close()

	shared := newShared(opts.Log)
	defer shared.close()
	s, err := startService(serviceSpec{cfg: cfg, addresses: addresses, callbacks: opts.Callbacks, place: place, shared: shared, log: log})
	if err != nil {
		return err
	}
	defer s.close()
	select {
	case err = <-s.exited:
	case <-ctx.Done():
		s.post(core.Stop{})
		err = <-s.exited
	}
	return err
}

// sleep waits for d, and reports whether ctx is still live.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
