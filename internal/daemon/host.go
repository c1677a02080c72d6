package daemon

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/guard"
	"baton/internal/hookcheck"
	"baton/internal/sys/printable"
)

const (
	hostCheckEvery = 2 * time.Second
	// hostCheckBatch is how many services have their own files and hooks looked at in a round.
	// What they share is looked at in every round.
	hostCheckBatch = 25
)

// hostChecker finds out, for all services of a process and on a goroutine of its own, whether a takeover could work.
type hostChecker struct {
	mu       sync.Mutex
	arrivals []*Service
	arrived  chan struct{} // nil until the first

	// The rest belongs to its goroutine.
	services []*Service // the longest unchecked first
	dirs     map[string]*dirCheck
}

// hostDriver is what the hostChecker knows of one service.
type hostDriver struct {
	filesErr, hooksErr error
	gate               gateCheck
	mendedAt           int               // its run_dir's count of changes
	told               *core.HostChecked // nil before the first
}

// startHostCheck keeps the core told of whether a takeover could work on this host.
func (s *Service) startHostCheck() {
	p, c := s.process, &s.process.checker
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.arrived == nil {
		c.arrived, c.dirs = make(chan struct{}, 1), map[string]*dirCheck{}
		p.workers.Go(func() { c.run(p.ctx) })
	}
	c.arrivals = append(c.arrivals, s)
	select {
	case c.arrived <- struct{}{}:
	default:
	}
}

func (c *hostChecker) run(ctx context.Context) {
	tick := time.NewTicker(hostCheckEvery)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.arrived:
			c.mu.Lock()
			arrivals := c.arrivals
			c.arrivals = nil
			c.mu.Unlock()
			c.check(ctx, arrivals, len(arrivals))
			c.services = append(c.services, arrivals...)
		case <-tick.C:
			c.services = slices.DeleteFunc(c.services, func(s *Service) bool { return s.ctx.Err() != nil })
			batch := min(len(c.services), hostCheckBatch)
			c.check(ctx, c.services, batch)
			c.services = append(c.services[batch:], c.services[:batch]...)
		}
	}
}

// check looks closely at the first batch of the services, and at the files of any whose run_dir has changed.
func (c *hostChecker) check(ctx context.Context, services []*Service, batch int) {
	looked := map[*dirCheck]bool{}
	for i, s := range services {
		cfg := s.settings.Load()
		dir, _ := once(c.dirs, cfg.RunDir, func() (*dirCheck, error) { return &dirCheck{path: cfg.RunDir}, nil })
		if !looked[dir] {
			looked[dir] = true
			dir.look(ctx)
		}
		if i < batch || s.host.mendedAt != dir.changes || s.host.filesErr != nil {
			s.host.filesErr, s.host.mendedAt = dir.do(ctx, s.mendFiles), dir.changes
		}
		if i < batch {
			s.host.gate.look(ctx, cfg)
		}
		s.tellHost(dir) // before the hooks, whose disks may hang too
	}
	var checks sync.WaitGroup
	for _, s := range services[:batch] {
		checks.Go(func() {
			s.host.hooksErr = s.hooksCanStart()
			s.tellHost(c.dirs[s.settings.Load().RunDir])
		})
	}
	checks.Wait()
}

// mendFiles makes again what was deleted from run_dir.
func (s *Service) mendFiles() error {
	if s.ctx.Err() != nil {
		return nil
	}
	err := s.runDir.mend(s.settings.Load(), func() {
		s.log.Warn("the host lock was deleted from run_dir, and has been made again")
		s.hooks.guard.Relock()
		s.reopenSocket()
	})
	if err == nil {
		s.hooks.guard.MendMarks()
	}
	return err
}

// hooksCanStart looks at the hooks that a takeover may need, and at the one that undoes it.
func (s *Service) hooksCanStart() error {
	cfg := s.settings.Load()
	if cfg.WitnessOnly {
		return nil
	}
	ctx, cancel := context.WithTimeout(s.ctx, diskLimit)
	defer cancel()
	for _, hook := range []struct {
		name    core.Hook
		command hooks.Command
	}{
		{core.BecomeActive, cfg.Hooks.BecomeActive}, {core.BecomeStandby, cfg.Hooks.BecomeStandbyFromActive},
		{core.TriggerFence, cfg.Hooks.TriggerFence}, {core.DataChanged, cfg.Hooks.DataChanged},
	} {
		if err := hookcheck.CanStart(ctx, hook.command, cfg.Dir); err != nil {
			return fmt.Errorf("%s cannot start: %w", hook.name, err)
		}
	}
	return nil
}

func (s *Service) tellHost(dir *dirCheck) {
	verdict := s.hostVerdict(s.settings.Load(), dir)
	if told := s.host.told; (told == nil || *told != verdict) && s.ctx.Err() == nil {
		s.host.told = new(verdict)
		s.post(verdict)
	}
}

func (s *Service) hostVerdict(cfg *config.Config, dir *dirCheck) core.HostChecked {
	if cfg.WitnessOnly {
		return core.HostChecked{}
	}
	device := cfg.Fence.Watchdog.Device
	arming := cmp.Or(dir.trouble(device != ""), s.host.filesErr, guard.WatchdogReady(device, s.runDir.files), s.host.gate.err)
	err := cmp.Or(arming, s.shared.guard.Check(), s.host.hooksErr)
	if err == nil {
		return core.HostChecked{}
	}
	return core.HostChecked{Trouble: printable.Clean(err.Error(), 2*hooks.MaxLastWords), CannotArm: arming != nil}
}
