package daemon

import (
	"fmt"
	"strings"

	"baton/internal/config"
	"baton/internal/config/preflight"
	"baton/internal/core"
	"baton/internal/resource/kinds"
)

// Reload puts new settings in force, with no failover. If this host cannot run
// them, it returns why and keeps the old ones. A setting that needs a restart is named in the log, and kept.
func (s *Service) Reload(next config.Config) error {
	next, err := kinds.Resolve(s.ctx, next)
	if err != nil {
		return err
	}
	old := s.Config()
	restart := config.NeedsRestart(old, next)
	next = config.KeepRestartKeys(old, next)
	if err := next.Validate(); err != nil {
		return fmt.Errorf("with the settings that need a restart left as they are: %w", err)
	}
	if err := preflight.Reload(old, next); err != nil {
		return err
	}
	if len(restart) > 0 {
		s.log.Warn("these settings need a restart, and keep their old values until then: " + strings.Join(restart, ", "))
	}
	s.settings.Store(&next)
	s.do(func() {
		if s.ctx.Err() != nil {
			return
		}
		s.cfg = next
		s.reloadAddress()
		s.updateGuard()
		s.checkAgents()
		s.step(core.Reconfigured{Config: s.coreConfig()})
		s.followEtcd()
		if old.Heartbeat != next.Heartbeat && s.beats != nil {
			s.locate(func() {})
		}
		s.reloadHealth(old.Health)
		s.reloadStack()
		s.log.Info("reloaded the settings", "changed", strings.Join(config.Reloaded(old, next), " "))
	})
	s.poolChanged()
	return nil
}
