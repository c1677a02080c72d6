package daemon

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/sys/version"
	"baton/vip"
)

// reportSlack is how long the guard may take to report a hook that it has given up on.
const reportSlack = 2 * time.Second

// coreConfig is the service's settings as the core takes them.
func (s *Service) coreConfig() core.Config {
	cfg := &s.cfg
	grace := record.Unlimited
	if cfg.OutageGrace.Finite {
		grace = cfg.OutageGrace.Value
	}
	var watchdog time.Duration
	if cfg.Fence.Watchdog.Device != "" {
		// The kernel feeds a watchdog once more when its holder dies, which may be just before it would fire.
		watchdog = 2 * cfg.Fence.Watchdog.Timeout
	}
	restarts := 0
	if s.hasHook(core.Restart) {
		restarts = cfg.MaxRestart
	}
	both := cfg.Health.CheckHealth.IsSet()
	active := both || cfg.Health.Active.IsSet() || s.callbacks.CheckActive != nil
	return s.withDuty(s.withStack(core.Config{
		Profile: record.Profile{
			Peer: record.Peer{Node: cfg.Node, Instance: s.instance}, Host: s.runDir.host, Version: version.String(),
			Priority: cfg.Priority, WitnessOnly: cfg.WitnessOnly, Takeover: record.Takeover(cfg.Takeover),
			CanFence: s.hasHook(core.TriggerFence), FenceAgents: s.usesAgents(),
			HasPosition: cfg.Health.Position.IsSet(),
			Failback:    record.Failback{On: cfg.FailbackAfter.Finite, After: cfg.FailbackAfter.Value},
			Needs:       cfg.Resources, Capacity: cfg.Capacity, BestEffort: cfg.BestEffort, AppVersion: cfg.AppVersion,
			Timings:   record.Timings{FailoverTimeout: cfg.FailoverTimeout, LeaseTTL: s.leaseTTL(), Grace: grace},
			Fencing:   record.Fencing{Wait: cfg.Fence.Wait, Watchdog: watchdog, Gate: isGated(cfg)},
			Addresses: record.JoinAddresses(s.vips()), Heartbeat: s.advertised,
			ClusterHook: s.hookDigest(core.BecomeClustered),
		},
		ChecksActive:   active && !cfg.WitnessOnly,
		ChecksStandby:  (active || cfg.Health.Standby.IsSet() || s.callbacks.CheckStandby != nil) && !cfg.WitnessOnly,
		Deadman:        cfg.Health.Deadman,
		ClusterDeadman: cfg.ClusterDeadman,
		CheckInterval:  cfg.Health.Interval, Rise: cfg.Health.Rise, KeepsWhenAllUnfit: cfg.WhenAllUnfit == config.UnfitKeeps,
		Checks: digest(fmt.Sprint(cfg.Health)), DataHook: s.hookDigest(core.DataChanged),

		Demotes:         cfg.Hooks.BecomeStandbyFromActive.IsSet() || s.callbacks.Hooks[core.BecomeStandby] != nil,
		DemotionTimeout: cmp.Or(cfg.Hooks.BecomeStandbyFromActive.Timeout, cfg.Hooks.Timeout), KillLimit: hooks.KillWait + reportSlack,

		Gated: isGated(cfg),
		// With nothing to run or arm first, the address need not wait for the guard.
		AddressBeforeHook: cfg.VIP.BeforeHook || !s.hasHook(core.BecomeActive) && watchdog == 0 && !isGated(cfg),
		NeedsAddress:      cfg.VIP.BeforeHook,
		Probe:             cfg.VIP.Probe,
		// The extra second is the worst that rounding the lifetime up can add.
		AddressLinger: vip.MaxLifetime(cfg.LeaseTTL) - cfg.LeaseTTL + time.Second,

		FailsBack: cfg.FailbackAfter.Finite, FailbackAfter: cfg.FailbackAfter.Value,
		MaxRestart: restarts, LimitsRelocation: cfg.MaxRelocate.Finite, MaxRelocate: cfg.MaxRelocate.Value,

		Pooled: true, QueuesStarts: !s.process.alone, MinFailuresTolerated: cfg.MinFailuresTolerated, TakesData: s.hasHook(core.DataChanged) && !cfg.WitnessOnly,

		FreshKey:  s.freshKey,
		Inherited: s.runDir.inherited,
	}))
}

// hookDigest stands for what a hook runs. A changed timeout is the same hook.
func (s *Service) hookDigest(hook core.Hook) record.Digest {
	if !s.hasHook(hook) {
		return record.NoHook
	}
	command := s.command(hook)
	return digest(fmt.Sprintf("%q %q%s", command.Shell, command.Argv, command.User))
}

func digest(text string) record.Digest {
	sum := sha256.Sum256([]byte(text))
	return record.Digest(hex.EncodeToString(sum[:8]))
}
