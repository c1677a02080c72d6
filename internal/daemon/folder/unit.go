package folder

import (
	"context"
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
	urgency atomic.Int32

	// Under the Runner's lock. claim has the settings that it began with, but the addresses that it has or is about to get.
	claim    config.Config
	leaving  bool
	launched bool           // its turn to start has come
	wanted   *config.Config // for the next reload

	reloading sync.Mutex
	applied   *config.Config

	telling sync.Mutex
	told    urgency
}

func newUnit(cfg config.Config) *unit {
	u := &unit{claim: cfg, applied: &cfg, done: make(chan struct{})}
	u.ctx, u.cancel = context.WithCancel(context.Background())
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

// urgency is how a service is told to stop. It only grows.
type urgency int32

const (
	_ urgency = iota
	// withdrawing: the process goes on, and its lease with it, so the service waits for etcd however long that takes.
	withdrawing
	stopping
	// stoppingNow does not wait for a successor either.
	stoppingNow
)

// stop needs the Runner's lock.
func (u *unit) stop(how urgency) {
	u.leaving = true
	u.cancel()
	if int32(how) > u.urgency.Load() {
		u.urgency.Store(int32(how))
		go u.tell()
	}
}

// tell passes the latest request to stop on, if the service has started.
func (u *unit) tell() {
	service := u.service.Load()
	if service == nil {
		return
	}
	// One at a time, or a Withdraw could overtake the Stop that is to end it.
	u.telling.Lock()
	defer u.telling.Unlock()
	for u.told < urgency(u.urgency.Load()) {
		if u.told == 0 && urgency(u.urgency.Load()) == withdrawing {
			u.told = withdrawing
		} else {
			u.told = max(u.told+1, stopping) // StopNow alone would pass on_shutdown over
		}
		switch u.told {
		case withdrawing:
			service.Withdraw()
		case stopping:
			service.Stop()
		case stoppingNow:
			service.StopNow()
		}
	}
}
