package sim

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"baton/internal/config"
	"baton/internal/record"
)

// maxSpan bounds every duration in a scenario, and so the time that it takes to run.
const maxSpan = time.Hour

// setting is one key of a scenario's `set`. Keys that baton has keep their names.
type setting struct {
	key   string
	parse func(s *settings, value string) error
	print func(s *settings) string
}

func spanSetting(key string, least time.Duration, field func(*settings) *time.Duration) setting {
	return setting{key, func(s *settings, value string) (err error) {
		if *field(s), err = parseSpan(value); err == nil && *field(s) < least {
			err = fmt.Errorf("it must be at least %v", least)
		}
		return err
	}, func(s *settings) string { return field(s).String() }}
}

func choiceSetting(key, yes, no string, get func(*settings) bool, set func(*settings, bool)) setting {
	return setting{key, func(s *settings, value string) error {
		if value != yes && value != no {
			return fmt.Errorf("%q is neither %s nor %s", value, yes, no)
		}
		set(s, value == yes)
		return nil
	}, func(s *settings) string {
		if get(s) {
			return yes
		}
		return no
	}}
}

func flagSetting(key string, field func(*settings) *bool) setting {
	return choiceSetting(key, "true", "false", func(s *settings) bool { return *field(s) }, func(s *settings, on bool) { *field(s) = on })
}

var settingTable = []setting{
	spanSetting("failover_timeout", 100*ms, func(s *settings) *time.Duration { return &s.Timings.FailoverTimeout }),
	spanSetting("lease_ttl", 100*ms, func(s *settings) *time.Duration { return &s.Timings.LeaseTTL }),
	{"outage_grace", func(s *settings, value string) (err error) {
		if s.Timings.Grace = record.Unlimited; value != "unlimited" {
			s.Timings.Grace, err = parseSpan(value)
		}
		return err
	}, func(s *settings) string {
		if s.Timings.Grace == record.Unlimited {
			return "unlimited"
		}
		return s.Timings.Grace.String()
	}},
	spanSetting("cluster_deadman", 0, func(s *settings) *time.Duration { return &s.ClusterDeadman }),
	spanSetting("health.deadman", 100*ms, func(s *settings) *time.Duration { return &s.Deadman }),
	spanSetting("hooks.timeout", 100*ms, func(s *settings) *time.Duration { return &s.hookTimeout }),
	spanSetting("hooks.take", ms, func(s *settings) *time.Duration { return &s.hookTime }),
	spanSetting("fence.wait", 0, func(s *settings) *time.Duration { return &s.Fencing.Wait }),
	spanSetting("fence.watchdog.timeout", 0, func(s *settings) *time.Duration { return &s.watchdogTimeout }),
	flagSetting("fence.ports", func(s *settings) *bool { return &s.Gated }),
	{"priority", func(s *settings, value string) (err error) {
		if s.Priority, err = strconv.Atoi(value); err != nil {
			return fmt.Errorf("%q is not a whole number", value)
		}
		return nil
	}, func(s *settings) string { return strconv.Itoa(s.Priority) }},
	{"takeover", func(s *settings, value string) error {
		s.Takeover = record.Takeover(value)
		_, err := lookUp("rule", value, takeoverRules, func(r record.Takeover) string { return string(r) })
		return err
	}, func(s *settings) string { return string(s.Takeover) }},
	{"app_version", func(s *settings, value string) error {
		s.AppVersion = value
		return nil
	}, func(s *settings) string { return s.AppVersion }},
	{"load", func(s *settings, value string) (err error) {
		s.load, err = parseCount(value)
		return err
	}, func(s *settings) string { return strconv.Itoa(s.load) }},
	choiceSetting("resources", "true", "false", (*settings).limited, (*settings).limit),
	flagSetting("pool", func(s *settings) *bool { return &s.Pooled }),
	flagSetting("best_effort", func(s *settings) *bool { return &s.BestEffort }),
	flagSetting("hooks.data_changed", func(s *settings) *bool { return &s.TakesData }),
	choiceSetting("vip", "true", "false", func(s *settings) bool { return s.Addresses != "" }, func(s *settings, on bool) { s.Addresses = onlyIf[addressSet](on, 1).names() }),
	{"vip.addresses", func(s *settings, value string) error {
		_, err := lookUp("set of addresses", value, addressChoices, func(name string) string { return name })
		s.Addresses = addressSet(slices.Index(addressChoices, value)).names()
		return err
	}, func(s *settings) string { return addressChoices[addressSetOf(s.Addresses)] }},
	choiceSetting("vip.interface", "lo", "eth0", func(s *settings) bool { return s.noARP }, func(s *settings, on bool) { s.noARP = on }),
	spanSetting("hooks.become_standby_from_active.timeout", 0, func(s *settings) *time.Duration { return &s.slowDemotion }),
	{"hooks.become_clustered", func(s *settings, value string) error {
		s.ClusterHook = record.Digest(value)
		return nil
	}, func(s *settings) string { return string(s.ClusterHook) }},
	choiceSetting("health", "true", "false", func(s *settings) bool { return s.ChecksActive }, func(s *settings, on bool) { s.ChecksActive, s.ChecksStandby = on, on }),
	{"failback_after", func(s *settings, value string) (err error) {
		if s.FailsBack = value != "never"; s.FailsBack {
			s.FailbackAfter, err = parseSpan(value)
		}
		return err
	}, func(s *settings) string { return cmp.Or(onlyIf(s.FailsBack, s.FailbackAfter.String()), "never") }},
	choiceSetting("when_all_unfit", "keep", "stop", func(s *settings) bool { return s.KeepsWhenAllUnfit }, func(s *settings, on bool) { s.KeepsWhenAllUnfit = on }),
	{"health.rise", func(s *settings, value string) (err error) {
		s.Rise, err = parseCount(value)
		return err
	}, func(s *settings) string { return strconv.Itoa(s.Rise) }},
	flagSetting("health.pidfile", func(s *settings) *bool { return &s.watchesProcess }),
	{"max_restart", func(s *settings, value string) (err error) {
		s.MaxRestart, err = parseCount(value)
		return err
	}, func(s *settings) string { return strconv.Itoa(s.MaxRestart) }},
	{"max_relocate", func(s *settings, value string) (err error) {
		if s.LimitsRelocation = value != "unlimited"; s.LimitsRelocation {
			s.MaxRelocate, err = parseCount(value)
		}
		return err
	}, func(s *settings) string {
		return cmp.Or(onlyIf(s.LimitsRelocation, strconv.Itoa(s.MaxRelocate)), "unlimited")
	}},
	{"health.position", func(s *settings, value string) (err error) {
		s.position, err = record.ParseNumber(value)
		s.HasPosition = true
		return err
	}, func(s *settings) string { return onlyIf(s.HasPosition, s.position.String()) }},
	{"on_shutdown", func(s *settings, value string) error {
		s.onShutdown = config.OnShutdown(value)
		_, err := lookUp("policy", value, shutdownPolicies, func(p config.OnShutdown) string { return string(p) })
		return err
	}, func(s *settings) string { return string(s.onShutdown) }},
	flagSetting("hooks.restart", func(s *settings) *bool { return &s.restartHook }),
	flagSetting("vip.before_hook", func(s *settings) *bool { return &s.AddressBeforeHook }),
	flagSetting("replication.reports", func(s *settings) *bool { return &s.reports }),
	flagSetting("stack.storage", func(s *settings) *bool { return &s.sharesDisk }),
	flagSetting("stack", func(s *settings) *bool { return &s.StartsAhead }),
	flagSetting("vip.probe", func(s *settings) *bool { return &s.Probe }),
	flagSetting("hooks", func(s *settings) *bool { return &s.hooks }),
	flagSetting("hooks.trigger_fence", func(s *settings) *bool { return &s.CanFence }),
	flagSetting("heartbeat", func(s *settings) *bool { return &s.heartbeats }),
	flagSetting("witness_only", func(s *settings) *bool { return &s.WitnessOnly }),
}

// addressChoices names each addressSet.
var addressChoices = []string{"none", "first", "second", "both"}

// defaultWait is the fence.wait that follows from the hooks.
func (s *settings) defaultWait() time.Duration {
	return onlyIf(s.hooks, cmp.Or(s.slowDemotion, s.hookTimeout))
}

var takeoverRules = []record.Takeover{record.TakeoverAny, record.TakeoverInSync, record.TakeoverOnDemand}

var shutdownPolicies = []config.OnShutdown{config.ShutdownFailover, config.ShutdownMigrate, config.ShutdownFreeze, config.ShutdownConditional}

func findSetting(key string) (*setting, error) {
	return lookUp("setting", key, settingTable, func(row setting) string { return row.key })
}

func parseCount(word string) (int, error) {
	n, err := strconv.ParseUint(word, 10, 16)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number from 0 to 65535", word)
	}
	return int(n), nil
}

// describe lists what differs from the defaults.
func (s *settings) describe() string {
	var parts []string
	usual := defaults(s.Node)
	for _, row := range settingTable {
		if value := row.print(s); value != row.print(&usual) {
			parts = append(parts, row.key+" "+value)
		}
	}
	return strings.Join(parts, ", ")
}

// parseSpan reads a duration as baton's settings do: a bare number is seconds.
func parseSpan(word string) (time.Duration, error) {
	d, err := time.ParseDuration(word)
	if err != nil && strings.Trim(word, "0123456789.") == "" {
		d, err = time.ParseDuration(word + "s")
	}
	if err != nil || d < 0 || d > maxSpan {
		return 0, fmt.Errorf("%q is not a duration from 0 to 1h, such as 500ms or 2s", word)
	}
	return d, nil
}
