package config

import (
	"log/slog"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"baton/hooks"
)

// A key is one setting. The file, the environment, the flags, printing and
// reloading all work from the table below, so a new setting is one row.
type key struct {
	name    string
	applies applies
	shape   shape
	set     func(*Config, *yaml.Node) error
	show    func(*Config) *yaml.Node
	copy    func(dst, src *Config)
	equal   func(a, b *Config) bool
}

type applies bool

const (
	onReload  applies = false
	onRestart applies = true
)

var keys = []key{
	row("service", onRestart, text, func(c *Config) *string { return &c.Service }),
	row("node", onRestart, text, func(c *Config) *string { return &c.Node }),
	row("run_dir", onRestart, text, func(c *Config) *string { return &c.RunDir }),
	row("etcd.endpoints", onRestart, endpointList, func(c *Config) *[]string { return &c.Etcd.Endpoints }),
	row("etcd.prefix", onRestart, text, func(c *Config) *string { return &c.Etcd.Prefix }),
	row("etcd.tls.ca", onRestart, text, func(c *Config) *string { return &c.Etcd.TLS.CA }),
	row("etcd.tls.cert", onRestart, text, func(c *Config) *string { return &c.Etcd.TLS.Cert }),
	row("etcd.tls.key", onRestart, text, func(c *Config) *string { return &c.Etcd.TLS.Key }),
	row("etcd.username", onRestart, text, func(c *Config) *string { return &c.Etcd.Username }),
	row("etcd.password_file", onRestart, text, func(c *Config) *string { return &c.Etcd.PasswordFile }),
	row("etcd.embedded.members", onRestart, memberMap, func(c *Config) *[]EtcdMember { return &c.Etcd.Embedded.Members }),
	row("etcd.embedded.data_dir", onRestart, text, func(c *Config) *string { return &c.Etcd.Embedded.DataDir }),
	row("etcd.embedded.insecure", onRestart, boolean, func(c *Config) *bool { return &c.Etcd.Embedded.Insecure }),
	addressesRow(),
	row("vip.interface", onRestart, text, func(c *Config) *string { return &c.VIP.Interface }),
	row("vip.before_hook", onReload, boolean, func(c *Config) *bool { return &c.VIP.BeforeHook }),
	row("vip.probe", onReload, boolean, func(c *Config) *bool { return &c.VIP.Probe }),
	row("health.active", onReload, check, func(c *Config) *Check { return &c.Health.Active }),
	row("health.standby", onReload, check, func(c *Config) *Check { return &c.Health.Standby }),
	row("health.check_health", onReload, command, func(c *Config) *hooks.Command { return &c.Health.CheckHealth }),
	row("health.interval", onReload, duration, func(c *Config) *time.Duration { return &c.Health.Interval }),
	row("health.deadman", onReload, duration, func(c *Config) *time.Duration { return &c.Health.Deadman }),
	row("health.rise", onReload, positive, func(c *Config) *int { return &c.Health.Rise }),
	row("health.position", onReload, command, func(c *Config) *hooks.Command { return &c.Health.Position }),
	stackRow(),
	row("postgresql.data_dir", onRestart, text, func(c *Config) *string { return &c.PostgreSQL.DataDir }),
	row("postgresql.password_file", onReload, text, func(c *Config) *string { return &c.PostgreSQL.PasswordFile }),
	row("postgresql.clients", onReload, networkList, func(c *Config) *[]netip.Prefix { return &c.PostgreSQL.Clients }),
	row("postgresql.bin_dir", onRestart, text, func(c *Config) *string { return &c.PostgreSQL.BinDir }),
	row("postgresql.port", onRestart, positive, func(c *Config) *int { return &c.PostgreSQL.Port }),
	row("postgresql.socket_dir", onRestart, text, func(c *Config) *string { return &c.PostgreSQL.SocketDir }),
	row("postgresql.user", onRestart, text, func(c *Config) *string { return &c.PostgreSQL.User }),
	row("postgresql.synchronous", onReload, negated, func(c *Config) *bool { return &c.PostgreSQL.Async }),
	row("postgresql.min_synchronous", onReload, integer, func(c *Config) *int { return &c.PostgreSQL.MinSynchronous }),
	row("postgresql.clone", onReload, command, func(c *Config) *hooks.Command { return &c.PostgreSQL.Clone }),
	row("hooks.become_active", onReload, command, func(c *Config) *hooks.Command { return &c.Hooks.BecomeActive }),
	row("hooks.become_standby_from_active", onReload, command, func(c *Config) *hooks.Command { return &c.Hooks.BecomeStandbyFromActive }),
	row("hooks.become_clustered", onReload, command, func(c *Config) *hooks.Command { return &c.Hooks.BecomeClustered }),
	row("hooks.become_declustered", onReload, command, func(c *Config) *hooks.Command { return &c.Hooks.BecomeDeclustered }),
	row("hooks.trigger_fence", onReload, command, func(c *Config) *hooks.Command { return &c.Hooks.TriggerFence }),
	row("hooks.restart", onReload, command, func(c *Config) *hooks.Command { return &c.Hooks.Restart }),
	row("hooks.self_fence", onReload, command, func(c *Config) *hooks.Command { return &c.Hooks.SelfFence }),
	row("hooks.data_changed", onReload, command, func(c *Config) *hooks.Command { return &c.Hooks.DataChanged }),
	row("hooks.notify", onReload, command, func(c *Config) *hooks.Command { return &c.Hooks.Notify }),
	row("hooks.timeout", onReload, positiveDuration, func(c *Config) *time.Duration { return &c.Hooks.Timeout }),
	row("fence.wait", onReload, duration, func(c *Config) *time.Duration { return &c.Fence.Wait }),
	row("fence.ports", onRestart, portList, func(c *Config) *[]Port { return &c.Fence.Ports }),
	agentsRow(),
	row("fence.watchdog.device", onRestart, textOrOff, func(c *Config) *string { return &c.Fence.Watchdog.Device }),
	row("fence.watchdog.timeout", onRestart, positiveDuration, func(c *Config) *time.Duration { return &c.Fence.Watchdog.Timeout }),
	row("failover_timeout", onReload, duration, func(c *Config) *time.Duration { return &c.FailoverTimeout }),
	row("lease_ttl", onReload, positiveDuration, func(c *Config) *time.Duration { return &c.LeaseTTL }),
	row("outage_grace", onReload, limit(duration, "unlimited"), func(c *Config) *Limit[time.Duration] { return &c.OutageGrace }),
	row("cluster_deadman", onReload, duration, func(c *Config) *time.Duration { return &c.ClusterDeadman }),
	listenRow(),
	row("heartbeat.advertise", onReload, text, func(c *Config) *string { return &c.Heartbeat.Advertise }),
	row("priority", onReload, integer, func(c *Config) *int { return &c.Priority }),
	row("failback_after", onReload, limit(duration, "never"), func(c *Config) *Limit[time.Duration] { return &c.FailbackAfter }),
	row("witness_only", onRestart, boolean, func(c *Config) *bool { return &c.WitnessOnly }),
	row("takeover", onReload, enum(takeovers), func(c *Config) *Takeover { return &c.Takeover }),
	row("max_restart", onReload, integer, func(c *Config) *int { return &c.MaxRestart }),
	row("max_relocate", onReload, limit(integer, "unlimited"), func(c *Config) *Limit[int] { return &c.MaxRelocate }),
	row("when_all_unfit", onReload, enum([]WhenAllUnfit{UnfitStops, UnfitKeeps}), func(c *Config) *WhenAllUnfit { return &c.WhenAllUnfit }),
	row("on_shutdown", onReload, enum(shutdowns), func(c *Config) *OnShutdown { return &c.OnShutdown }),
	row("resources.cpu", onReload, cores, func(c *Config) *int64 { return &c.Resources.MilliCPU }),
	row("resources.memory", onReload, size, func(c *Config) *int64 { return &c.Resources.Memory }),
	row("capacity.cpu", onReload, cores, func(c *Config) *int64 { return &c.Capacity.MilliCPU }),
	row("capacity.memory", onReload, size, func(c *Config) *int64 { return &c.Capacity.Memory }),
	row("best_effort", onReload, boolean, func(c *Config) *bool { return &c.BestEffort }),
	row("min_failures_tolerated", onReload, integer, func(c *Config) *int { return &c.MinFailuresTolerated }),
	row("start_order", onReload, integer, func(c *Config) *int { return &c.StartOrder }),
	row("max_starts", onReload, positive, func(c *Config) *int { return &c.MaxStarts }),
	row("app_version", onReload, label, func(c *Config) *string { return &c.AppVersion }),
	row("http.listen", onRestart, textOrOff, func(c *Config) *string { return &c.HTTP.Listen }),
	row("http.token_file", onReload, text, func(c *Config) *string { return &c.HTTP.TokenFile }),
	row("http.tls.cert", onReload, text, func(c *Config) *string { return &c.HTTP.TLS.Cert }),
	row("http.tls.key", onReload, text, func(c *Config) *string { return &c.HTTP.TLS.Key }),
	row("log.format", onRestart, enum(logFormats), func(c *Config) *LogFormat { return &c.Log.Format }),
	row("log.level", onReload, logLevel, func(c *Config) *slog.Level { return &c.Log.Level }),
}

var (
	takeovers  = []Takeover{TakeoverAny, TakeoverInSync, TakeoverOnDemand}
	shutdowns  = []OnShutdown{ShutdownFailover, ShutdownMigrate, ShutdownFreeze, ShutdownConditional}
	logFormats = []LogFormat{LogText, LogJSON}
)

func row[T any](name string, when applies, as codec[T], field func(*Config) *T) key {
	return key{
		name: name, applies: when, shape: as.shape,
		set: func(c *Config, n *yaml.Node) error {
			v, err := as.parse(n, *field(c))
			if err == nil {
				*field(c) = v
			}
			return err
		},
		show:  func(c *Config) *yaml.Node { return as.show(*field(c)) },
		copy:  func(dst, src *Config) { *field(dst) = *field(src) },
		equal: func(a, b *Config) bool { return reflect.DeepEqual(*field(a), *field(b)) },
	}
}

// splitRow is row for a value that is kept in more than one field.
func splitRow[T any](name string, when applies, as codec[T], get func(*Config) T, put func(*Config, T)) key {
	return key{
		name: name, applies: when, shape: as.shape,
		set: func(c *Config, n *yaml.Node) error {
			v, err := as.parse(n, get(c))
			if err == nil {
				put(c, v)
			}
			return err
		},
		show:  func(c *Config) *yaml.Node { return as.show(get(c)) },
		copy:  func(dst, src *Config) { put(dst, get(src)) },
		equal: func(a, b *Config) bool { return reflect.DeepEqual(get(a), get(b)) },
	}
}

// A target is a key, or one part of a key whose value is a mapping, such as
// health.active.tcp.
type target struct {
	*key
	part string
}

func (t target) path() string {
	if t.part == "" {
		return t.name
	}
	return t.name + "." + t.part
}

// targets lists each key before its parts, so that a part refines the whole.
func targets() []target {
	var all []target
	for i := range keys {
		all = append(all, target{key: &keys[i]})
		for _, part := range partsOf[keys[i].shape] {
			all = append(all, target{&keys[i], part})
		}
	}
	return all
}

func findTarget(path string) (target, bool) {
	for _, t := range targets() {
		if t.path() == path {
			return t, true
		}
	}
	return target{}, false
}

// children lists the names directly under a section; none for anything else.
func children(section string) []string {
	var names []string
	for _, k := range keys {
		if rest, ok := strings.CutPrefix(k.name, section+"."); ok {
			name, _, _ := strings.Cut(rest, ".")
			names = append(names, name)
		}
	}
	return slices.Compact(names)
}

func envName(path string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(path, ".", "_"))
}

// Keys lists the name of every setting.
func Keys() (names []string) {
	for _, k := range keys {
		names = append(names, k.name)
	}
	return names
}

// NeedsRestart lists the keys that differ and that a reload cannot apply.
func NeedsRestart(old, next Config) []string { return differing(old, next, onRestart) }

// Reloaded lists the keys that differ and that a reload applies.
func Reloaded(old, next Config) []string { return differing(old, next, onReload) }

func differing(old, next Config, when applies) []string {
	var names []string
	for _, k := range keys {
		if k.applies == when && !k.equal(&old, &next) {
			names = append(names, k.name)
		}
	}
	return names
}

// KeepRestartKeys returns next with every key that needs a restart as in old.
func KeepRestartKeys(old, next Config) Config {
	if old.Node != next.Node {
		next.NodeDefaulted = old.NodeDefaulted
	}
	origins := map[string]Origin{}
	maps.Copy(origins, next.Origins)
	for _, k := range keys {
		if k.applies == onReload || k.equal(&old, &next) {
			continue
		}
		k.copy(&next, &old)
		// The file no longer says this, so HookEnviron has to.
		origins[k.name] = Origin{Name: "the settings at start"}
	}
	next.Origins = origins
	next.keepPostgreSQLStep(old)
	return next
}

// NamedCommand is a command with the key that holds it.
type NamedCommand struct {
	Key     string
	Command *hooks.Command
}

// IsCheck reports whether the key also takes the forms that run no command, such as {tcp: HOST:PORT}.
func (c NamedCommand) IsCheck() bool { return c.Key == "health.active" || c.Key == "health.standby" }

// Commands lists the health commands and hooks that are set. A standby check that is the active one's is left out.
func (c Config) Commands() []NamedCommand {
	return slices.DeleteFunc(c.commandFields(), func(f NamedCommand) bool {
		return !f.Command.IsSet() || f.Key == "health.standby" && c.Health.StandbyAsActive()
	})
}

func (c *Config) commandFields() []NamedCommand {
	var checks []NamedCommand
	for _, check := range c.Health.Active.Flatten() {
		checks = append(checks, NamedCommand{"health.active", &check.Command})
	}
	for _, check := range c.Health.Standby.Flatten() {
		checks = append(checks, NamedCommand{"health.standby", &check.Command})
	}
	return append(checks, []NamedCommand{
		{"health.check_health", &c.Health.CheckHealth},
		{"health.position", &c.Health.Position},
		{"postgresql.clone", &c.PostgreSQL.Clone},
		{"hooks.become_active", &c.Hooks.BecomeActive},
		{"hooks.become_standby_from_active", &c.Hooks.BecomeStandbyFromActive},
		{"hooks.become_clustered", &c.Hooks.BecomeClustered},
		{"hooks.become_declustered", &c.Hooks.BecomeDeclustered},
		{"hooks.trigger_fence", &c.Hooks.TriggerFence},
		{"hooks.restart", &c.Hooks.Restart},
		{"hooks.self_fence", &c.Hooks.SelfFence},
		{"hooks.data_changed", &c.Hooks.DataChanged},
		{"hooks.notify", &c.Hooks.Notify},
	}...)
}
