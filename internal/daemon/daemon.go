// Package daemon connects the core to the world. It feeds it events and carries
// out its orders, and decides nothing itself.
package daemon

import (
	"context"
	"log/slog"

	"baton/internal/config"
	"baton/internal/config/preflight"
	"baton/internal/core"
	"baton/internal/resource/kinds"
	"baton/vip"
)

// Options are what a run takes besides its settings.
type Options struct {
	// Log must never block: see package logging.
	Log       *slog.Logger
	Callbacks Callbacks
}

// Start begins to supervise a service in a Process of its own, which Wait closes.
func Start(ctx context.Context, cfg config.Config, opts Options) (*Service, error) {
	p := NewProcess(opts.Log)
	p.alone = true
	s, err := p.Start(ctx, cfg, opts.Callbacks)
	if err != nil {
		p.Close()
	}
	return s, err
}

// Start begins to supervise a service. Wrong settings are refused before anything is touched,
// and a host that is not ready is waited for. ctx bounds only the wait for the host lock.
func (p *Process) Start(ctx context.Context, cfg config.Config, callbacks Callbacks) (*Service, error) {
	log := p.log.With("service", cfg.Service, "node", cfg.Node)
	if err := awaitRunDir(ctx, cfg, log); err != nil {
		return nil, err
	}
	if err := preflight.Start(cfg); err != nil {
		return nil, err
	}
	cfg, err := kinds.Resolve(ctx, cfg)
	if err != nil {
		return nil, err
	}
	addresses := preflight.Floating(cfg)
	runDir, err := claimRunDir(ctx, cfg, log)
	if err != nil {
		return nil, err
	}
	// After the host lock: a predecessor that is stopping has let go of its ports, and a namesake is named as such.
	shared, err := p.share(cfg, len(addresses) > 0)
	if err == nil {
		runDir.findGate(ctx, &cfg, log)
		err = runDir.readInherited(ctx, cfg, callbacks, shared.etcd, log)
	}
	if err == nil {
		err = runDir.findSteps(ctx, cfg, log)
	}
	var inForce []vip.Address
	if err == nil {
		inForce, err = firstSet(cfg, runDir.inherited)
	}
	if err == nil && len(inForce) > 0 {
		_, err = p.addressHost()
	}
	if err != nil {
		runDir.close()
		return nil, err
	}
	s := startService(serviceSpec{cfg: cfg, addresses: addresses, inForce: inForce, callbacks: callbacks, runDir: runDir, process: p, shared: shared, log: log})
	s.show()
	p.add(s)
	s.poolChanged()
	return s, nil
}

// Run supervises one service until ctx ends, then stops as on_shutdown says.
func Run(ctx context.Context, cfg config.Config, opts Options) error {
	s, err := Start(ctx, cfg, opts)
	if err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	defer context.AfterFunc(ctx, s.Stop)()
	return s.Wait()
}

// Wait returns once the service has stopped, and everything is closed. Call it once.
func (s *Service) Wait() error {
	err := <-s.exited
	s.process.remove(s)
	s.hide()
	s.close()
	if s.process.alone {
		s.process.Close()
	}
	s.runDir.close()
	return err
}

// Local returns the node's own view, as of its latest event.
func (s *Service) Local() core.Local {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.local
}

// Config returns the settings in force.
func (s *Service) Config() config.Config { return *s.settings.Load() }

// Responds reports whether the service is still working through its events.
func (s *Service) Responds(ctx context.Context) bool {
	done := make(chan struct{})
	go s.do(func() { close(done) }) // not here: whoever finds it idle does all the work that arrives
	select {
	case <-done:
		return true
	case <-ctx.Done():
		return false
	}
}

type serviceSpec struct {
	cfg       config.Config
	addresses []vip.Address // as configured
	inForce   []vip.Address // the set that the core's orders are about
	callbacks Callbacks
	runDir    *runDir
	process   *Process
	shared    shared
	log       *slog.Logger
}
