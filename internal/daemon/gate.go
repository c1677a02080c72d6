package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"baton/internal/config"
	"baton/internal/config/preflight"
	"baton/internal/guard/gate"
	"baton/internal/sys/bounded"
	"baton/internal/sys/clock"
)

const (
	gateLimit = 2 * time.Second
	// gateCheckEvery is for a kernel that passed the last check. One that failed it is asked in every round.
	gateCheckEvery = time.Minute
)

// nftables is shared, so that a stuck kernel delays a folder's services once, and not once each.
var nftables bounded.Lane

func isGated(cfg *config.Config) bool { return len(cfg.GatedPorts()) > 0 }

// findGate looks for a predecessor's gate. Only a demotion lifts one, so it tells of an active service even if run_dir does not.
func (d *runDir) findGate(ctx context.Context, cfg *config.Config, log *slog.Logger) {
	if !isGated(cfg) && !d.inherited.Active {
		return
	}
	var exists bool
	err := nftables.Do(ctx, gateLimit, func() (err error) {
		exists, err = gate.Exists(gate.NameOf(cfg.Etcd.Prefix, cfg.Service, cfg.Node))
		return err
	})
	if err != nil {
		log.Warn("cannot tell whether an earlier baton left its gate here, so the service counts as active", "err", err)
	}
	if err != nil || exists {
		d.inherited.Active, d.inherited.Gate = true, true
	}
}

// gateCheck is what the hostChecker knows of whether a service's gate could be opened.
type gateCheck struct {
	err   error
	dueAt time.Duration
}

func (c *gateCheck) look(ctx context.Context, cfg *config.Config) {
	if !isGated(cfg) || c.err == nil && clock.Now() < c.dueAt {
		return
	}
	spec := preflight.GateSpec(*cfg)
	c.err, c.dueAt = nftables.Do(ctx, gateLimit, func() error { return gate.Check(spec) }), clock.Now()+gateCheckEvery
	if c.err != nil {
		c.err = fmt.Errorf("fence.ports: %w", c.err)
	}
}
