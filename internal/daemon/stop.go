package daemon

import (
	"context"
	"strings"
	"sync"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/core"
)

// Stop has the service stop as on_shutdown says.
func (s *Service) Stop() { s.post(core.Stop{How: s.stopMode()}) }

func (s *Service) stopMode() core.StopMode {
	switch how := s.Config().OnShutdown; {
	case how == config.ShutdownMigrate:
		return core.Migrate
	case how == config.ShutdownFreeze, how == config.ShutdownConditional && s.Local().Role == core.RoleActive && s.process.reboot.ask():
		return core.Freeze
	}
	return core.Failover
}

// StopNow has a service that is waiting for a successor retire without one.
func (s *Service) StopNow() { s.post(core.Stop{How: core.Failover}) }

// rebootCheck shares one answer among services that stop together.
type rebootCheck struct {
	mu     sync.Mutex
	at     time.Time
	answer bool
}

func (r *rebootCheck) ask() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.at) > time.Second {
		r.answer = rebooting()
		r.at = time.Now()
	}
	return r.answer
}

// rebooting asks systemd, or else init's runlevel, whether the host is going down to
// come back. In doubt it says no: a needless failover is better than a frozen dead host.
func rebooting() bool {
	ask := func(argv ...string) []string {
		command := hooks.Command{Argv: argv, Timeout: 2 * time.Second}
		return strings.Fields(hooks.Run(context.Background(), hooks.Spec{Command: command, CaptureStdout: true, KillLeftovers: true}).Stdout)
	}
	jobs := ask("systemctl", "list-jobs", "--no-legend", "--full", "reboot.target", "kexec.target", "soft-reboot.target")
	for i, word := range jobs[:max(len(jobs)-1, 0)] {
		if (word == "reboot.target" || word == "kexec.target" || word == "soft-reboot.target") && jobs[i+1] == "start" {
			return true
		}
	}
	levels := ask("runlevel")
	return len(levels) == 2 && levels[1] == "6"
}

// Withdraw is Stop for a service whose process goes on. It ends only once etcd has let go of its keys, or after Stop.
func (s *Service) Withdraw() { s.post(core.Stop{How: s.stopMode(), Patient: true}) }
