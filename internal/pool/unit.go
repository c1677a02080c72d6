package pool

import (
	"context"
	"log/slog"
	"reflect"
	"sync"
	"sync/atomic"

	"baton/internal/config"
	"baton/internal/daemon"
)

const (
	reloadFailed = "the reload failed, and the old settings stay"
	notRunning   = "this file's service is not running here; mend the cause, then send SIGHUP"
)

// unit is one service, from before its start until its end.
type unit struct {
	ctx     context.Context // ends when it is told to stop
	cancel  context.CancelFunc
	done    chan struct{}
	after   []<-chan struct{} // the ends of services that still have its name or address
	service atomic.Pointer[daemon.Service]
	wanted  atomic.Pointer[config.Config]

	// Under the Runner's lock. claim has the settings that it began with, since no reload changes a name or an address.
	claim    config.Config
	leaving  bool
	launched bool // its turn to start has come

	reloading sync.Mutex
	applied   *config.Config
}

func newUnit(cfg config.Config, leaving []*unit) *unit {
	u := &unit{claim: cfg, applied: &cfg, done: make(chan struct{})}
	u.ctx, u.cancel = context.WithCancel(context.Background())
	var own claims
	own.add(cfg)
	for _, other := range leaving {
		if own.clash(other.claim) != nil {
			u.after = append(u.after, other.done)
		}
	}
	return u
}

// awaitPredecessors reports whether the service is still wanted.
func (u *unit) awaitPredecessors() bool {
	for _, done := range u.after {
		select {
		case <-done:
		case <-u.ctx.Done():
		}
	}
	return u.ctx.Err() == nil
}

func (u *unit) stop() {
	u.leaving = true
	u.cancel()
	if service := u.service.Load(); service != nil {
		go service.Stop()
	}
}

// want leaves settings for the next reload.
func (u *unit) want(cfg config.Config) { u.wanted.Store(&cfg) }

// reload puts the wanted settings in force, if the service has started and they are new.
func (u *unit) reload(log *slog.Logger) {
	u.reloading.Lock()
	defer u.reloading.Unlock()
	service := u.service.Load()
	if service == nil {
		return
	}
	next := u.wanted.Swap(nil)
	if next == nil || reflect.DeepEqual(next, u.applied) {
		return
	}
	if err := service.Reload(*next); err != nil {
		log.Error(reloadFailed, "service", next.Service, "file", next.File, "err", err)
		return
	}
	u.applied = next
}
