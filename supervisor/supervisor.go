// Package supervisor runs baton inside a Go program, with callbacks in place of
// shell hooks. A node run this way and a `baton run` node can share a group.
//
// # The guard
//
// Run starts the same program again, as a second process named baton-guard. An
// init function takes that process over before main runs. Packages that are
// initialised earlier do run in it, so keep side effects out of init functions
// and package variables.
//
// If the program dies or freezes, the guard takes the address off in time and
// stops feeding the watchdog. It cannot call a callback, or interrupt one. It
// falls back on the shell hook hooks.become_standby_from_active, which may be
// given beside the callback for that purpose. Without it the service is not
// demoted, and a successor has to fence the node or wait.
//
// A frozen program's callback may wake and undo the hook's work. So the hook
// proves the node stopped, and stops the watchdog, only if the program is dead.
// One that wakes demotes again by itself.
package supervisor

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/daemon"
	"baton/internal/sys/logging"
)

// ErrDuplicate is the cause of Run's error when another live node has the same name.
var ErrDuplicate = core.ErrDuplicate

// Config describes one node of one service. A zero field keeps the setting from
// File, or else its default. The environment is not read.
type Config struct {
	// File is an optional settings file, as for `baton run`.
	File string

	Service   string
	Node      string
	Endpoints []string       // etcd.endpoints
	Addresses []netip.Prefix // vip.addresses
	RunDir    string

	FailoverTimeout time.Duration
	LeaseTTL        time.Duration

	// Settings gives any other setting by its key, such as "health.deadman": "3s".
	Settings map[string]string

	Callbacks Callbacks
	// Logger is slog.Default() if nil. A slow handler loses lines, and delays nothing.
	Logger *slog.Logger
}

// Callback stands in for a shell hook, and replaces it if both are given.
// Callbacks run one at a time. ctx ends after hooks.timeout, or when the node
// must retire: return promptly then, since a callback that is still running
// makes the demotion count as failed. An error or a panic is a failure.
type Callback func(ctx context.Context, e Event) error

// Callbacks are the hooks and the two health checks. Any may be nil.
type Callbacks struct {
	// BecomeActive must succeed on a service that is already active.
	BecomeActive Callback
	// BecomeStandbyFromActive must succeed on a service that is already down.
	BecomeStandbyFromActive Callback
	BecomeClustered         Callback
	BecomeDeclustered       Callback
	// TriggerFence returns nil only once Event.FenceTarget is certain to be stopped.
	TriggerFence Callback
	// Restart restarts an unfit active service in place, up to max_restart times.
	Restart Callback
	// DataChanged tells a standby that the shared data has changed. It has
	// succeeded for the latest change before BecomeActive is called.
	DataChanged Callback

	// CheckActive returns nil when the node is fit to be or become active.
	CheckActive func(ctx context.Context) error
	// CheckStandby returns nil when it is fit to be a standby. It is CheckActive if nil.
	CheckStandby func(ctx context.Context) error
}

// Event is what a hook would find in its environment.
type Event struct {
	Service, Node string
	// Term only grows. Give it to shared storage as a fencing token.
	Term        uint64
	Reason      string
	Active      string // the node that holds the term, if any
	Previous    string // the last node that served before it
	FenceTarget string
	Standbys    []string
	// Held ends the moment this node stops holding the term, before
	// BecomeStandbyFromActive is called. Run the active's work under it.
	Held context.Context
}

// Run supervises the service until ctx ends, then stops as on_shutdown says and returns
// nil. It returns an error for bad settings, a duplicate name or a failed last demotion.
func Run(ctx context.Context, c Config) error {
	cfg, err := config.Load(c.sources())
	if err != nil {
		return err
	}
	if _, listed := cfg.Etcd.Embedded.Member(cfg.Node); listed {
		return config.Problems{cfg.Problem("etcd.embedded.members", "lists this node, but only `baton run` can run an etcd member; list other hosts, or set etcd.endpoints")}
	}
	if c.Callbacks.BecomeStandbyFromActive != nil && !cfg.Fence.WaitSet {
		_, stop := cfg.StackTimes()
		cfg.Fence.Wait = cfg.Hooks.Timeout + stop
	}
	if c.Callbacks.BecomeStandbyFromActive != nil && len(cfg.Stack) > 0 && !cfg.Hooks.BecomeStandbyFromActive.IsSet() {
		return config.Problems{cfg.Problem("stack", "if this program dies, its callback cannot run, and no step may stop before it; "+
			`set hooks.become_standby_from_active to stand in for it, or to "true" if nothing is left to do then`)}
	}
	if (c.Callbacks.CheckActive != nil || c.Callbacks.CheckStandby != nil) && cfg.Health.CheckHealth.IsSet() {
		return config.Problems{cfg.Problem("health.check_health", "cannot be combined with the CheckActive and CheckStandby callbacks; use one or the other")}
	}
	logger := c.Logger
	if logger == nil {
		logger = slog.Default()
	}
	log, flush := logging.Detach(logger.Handler())
	defer flush()
	return daemon.Run(ctx, cfg, daemon.Options{Log: log, Callbacks: c.Callbacks.internal()})
}

func (c Config) sources() config.Sources {
	src := config.Sources{File: c.File}
	if c.File == "" {
		src.File = "none"
	}
	set := func(field, key, value string) {
		if value != "" {
			src.Flags = append(src.Flags, config.Flag{Name: "Config." + field, Key: key, Value: value})
		}
	}
	for _, key := range slices.Sorted(maps.Keys(c.Settings)) {
		set("Settings", key, c.Settings[key])
	}
	var addresses []string
	for _, a := range c.Addresses {
		addresses = append(addresses, a.String())
	}
	set("Service", "service", c.Service)
	set("Node", "node", c.Node)
	set("Endpoints", "etcd.endpoints", strings.Join(c.Endpoints, ","))
	set("Addresses", "vip.addresses", strings.Join(addresses, ","))
	set("RunDir", "run_dir", c.RunDir)
	if c.FailoverTimeout != 0 {
		set("FailoverTimeout", "failover_timeout", c.FailoverTimeout.String())
	}
	if c.LeaseTTL != 0 {
		set("LeaseTTL", "lease_ttl", c.LeaseTTL.String())
	}
	return src
}

func (c Callbacks) internal() daemon.Callbacks {
	out := daemon.Callbacks{Hooks: map[core.Hook]daemon.Callback{}, CheckActive: c.CheckActive, CheckStandby: c.CheckStandby}
	for hook, callback := range map[core.Hook]Callback{
		core.BecomeActive: c.BecomeActive, core.BecomeStandby: c.BecomeStandbyFromActive,
		core.BecomeClustered: c.BecomeClustered, core.BecomeDeclustered: c.BecomeDeclustered, core.TriggerFence: c.TriggerFence,
		core.Restart: c.Restart, core.DataChanged: c.DataChanged,
	} {
		if callback == nil {
			continue
		}
		out.Hooks[hook] = func(ctx, held context.Context, i hooks.Context) error {
			return callback(ctx, Event{
				Service: i.Service, Node: i.Node, Term: i.Term, Reason: i.Reason, Active: i.Active,
				Previous: i.Previous, FenceTarget: i.FenceTarget, Standbys: slices.Clone(i.Standbys), Held: held,
			})
		}
	}
	return out
}
