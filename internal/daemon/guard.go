package daemon

import (
	"time"

	"baton/internal/core"
	"baton/internal/guard"
)

func (s *Service) startHooks() {
	s.hooks.guard = s.shared.guard.Adopt(s.guardSpec(), s.runDir.inherited, s.runDir.lock.File(), s.log, func(event core.Event) {
		s.do(func() { s.fromGuard(event) })
	})
}

func (s *Service) guardSpec() guard.ServiceSpec {
	var callbackTimeout time.Duration
	if len(s.callbacks.Hooks) > 0 {
		callbackTimeout = s.cfg.Hooks.Timeout
	}
	return guard.ServiceSpec{
		Instance: s.instance, Context: s.hookContext(core.RunHook{}), Addresses: s.guardedAddresses(),
		Files: s.runDir.files, Dir: s.cfg.Dir, Environ: s.environ(),
		Demote: s.hooks.demotion, SelfFence: s.cfg.Hooks.SelfFence,
		ByCallback: s.callbacks.Hooks[core.BecomeStandby] != nil, CallbackTimeout: callbackTimeout,
		Watchdog: s.cfg.Fence.Watchdog, Etcd: s.cfg.Etcd, Log: s.cfg.Log, File: s.cfg.File,
	}
}

// updateGuard tells the guard of changed settings or addresses.
func (s *Service) updateGuard() { s.hooks.guard.Update(s.guardSpec()) }
