package folder

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"baton/internal/config"
	"baton/internal/config/preflight"
	"baton/internal/daemon"
)

// ErrNoneStarted means that no file of the folder could be run.
var ErrNoneStarted = errors.New("no service of the folder could be started; mend the files that are named above, which `baton check` also lists")

// Runner keeps one service running for each usable file of a folder.
type Runner struct {
	log     *slog.Logger
	process *daemon.Process
	// keepMember is etcdmember.Keep, which this package's importers need not link.
	keepMember func(config.Config, *slog.Logger) (stop func())
	ready      chan struct{} // closed when the first service has started
	done       chan struct{} // closed when the last has ended
	finished   sync.Once

	mu         sync.Mutex
	units      map[*unit]struct{}
	member     *config.Config
	stopMember func()
	started    bool
	stopping   bool
	failures   []error // of services that ended while the process was stopping, or of the last one
}

// NewRunner starts nothing yet. log must never block.
func NewRunner(log *slog.Logger, keepMember func(config.Config, *slog.Logger) (stop func())) *Runner {
	return &Runner{
		log: log, process: daemon.NewProcess(log), keepMember: keepMember,
		ready: make(chan struct{}), done: make(chan struct{}), units: map[*unit]struct{}{},
	}
}

// supervise runs one service from its start to its end.
func (r *Runner) supervise(u *unit) error {
	if !u.awaitPredecessors() {
		return nil
	}
	r.mu.Lock()
	cfg := u.claim
	u.launched = true
	r.mu.Unlock()
	service, err := r.process.Start(u.ctx, cfg, daemon.Callbacks{})
	if err != nil {
		if u.ctx.Err() != nil {
			return nil
		}
		return err
	}
	r.mu.Lock()
	u.service.Store(service)
	if u.leaving {
		go u.tell()
	}
	if _, doubt := preflight.Unlisted(cfg); doubt != nil {
		r.log.Warn("this node runs no etcd member", "service", cfg.Service, "node", cfg.Node, "why", doubt)
	}
	if r.member == nil && hasMember(cfg) {
		// It outlives this service, since the others need it too.
		r.member, r.stopMember = new(service.Config()), r.keepMember(service.Config(), r.log)
	}
	if !r.started {
		r.started = true
		close(r.ready)
	}
	r.mu.Unlock()
	go r.reload(u) // the file may have changed during the wait for the host lock
	err = service.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.stopping { // or else the lease ends with the process
		service.Sweep()
	}
	return err
}

func (r *Runner) retire(u *unit, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	u.cancel()
	close(u.done)
	if _, awaited := r.units[u]; !awaited {
		return
	}
	delete(r.units, u)
	// With nothing left after a failure, the service manager should know.
	crashed := err != nil && !u.leaving && u.service.Load() != nil && len(r.units) == 0
	if err != nil && (r.stopping || crashed) {
		r.failures = append(r.failures, fmt.Errorf("%s: %w", u.claim.Service, err))
	} else if err != nil {
		r.log.Error(notRunning, "service", u.claim.Service, "file", u.claim.File, "err", err)
	}
	if len(r.units) == 0 && (r.stopping || crashed || !r.started) {
		r.finish()
	}
}

// finish ends a Runner that has no service.
func (r *Runner) finish() {
	if !r.started && !r.stopping {
		r.failures = append(r.failures, ErrNoneStarted)
	}
	r.finished.Do(func() { close(r.done) })
	r.stopping = true
}

// Stop has every service stop at once, each as its on_shutdown says. A second
// call has those that are waiting for a successor retire without one.
func (r *Runner) Stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	how := stoppingNow
	if !r.stopping {
		how = stopping
		time.AfterFunc(diskPatience, r.abandonStarts)
	}
	r.stopping = true
	for u := range r.units {
		u.stop(how)
	}
	if len(r.units) == 0 {
		r.finish()
	}
}

// abandonStarts lets a stopping process end without the services whose start hangs, as on a dead disk.
func (r *Runner) abandonStarts() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for u := range r.units {
		if u.service.Load() == nil {
			r.log.Warn("not waiting for a service that is stuck in its start", "service", u.claim.Service, "file", u.claim.File)
			delete(r.units, u)
		}
	}
	if len(r.units) == 0 {
		r.finish()
	}
}

// Ready reports, once it is known, whether a service has started.
func (r *Runner) Ready() bool {
	select {
	case <-r.ready:
		return true
	case <-r.done:
		return false
	}
}

// Wait returns when all has stopped, and everything is closed. Call it once.
func (r *Runner) Wait() error {
	<-r.done
	r.process.Close()
	if r.stopMember != nil {
		r.stopMember() // after the services, whose releases need etcd
	}
	return errors.Join(r.failures...)
}

// Services returns those that run, in no order.
func (r *Runner) Services() (services []*daemon.Service) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for u := range r.units {
		if service := u.service.Load(); service != nil {
			services = append(services, service)
		}
	}
	return services
}

// Responds reports whether every service is still working through its events.
func (r *Runner) Responds(ctx context.Context) bool {
	return !slices.ContainsFunc(r.Services(), func(s *daemon.Service) bool { return !s.Responds(ctx) })
}
