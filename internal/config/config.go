// Package config reads baton's settings from a file, the environment and
// flags, and checks them. It looks at no hook, interface or certificate, so the
// same file loads on any machine; package preflight does those checks.
package config

import (
	"log/slog"
	"net/netip"
	"time"

	"baton/hooks"
	"baton/internal/record"
)

// Config holds every setting of one service. It survives a JSON round trip.
// Get one from Load, or start from Default and call Finish and Validate.
type Config struct {
	Service string `json:"service"`
	Node    string `json:"node"`
	RunDir  string `json:"run_dir"`
	// NodeDefaulted says that Node is the host name, because none was set.
	NodeDefaulted bool `json:"node_defaulted,omitempty"`

	Etcd      Etcd      `json:"etcd"`
	VIP       VIP       `json:"vip"`
	Health    Health    `json:"health"`
	Stack     Stack     `json:"stack,omitempty"`
	Hooks     Hooks     `json:"hooks"`
	Fence     Fence     `json:"fence"`
	Heartbeat Heartbeat `json:"heartbeat"`
	HTTP      HTTP      `json:"http"`
	Log       Log       `json:"log"`

	PostgreSQL PostgreSQL `json:"postgresql,omitzero"`

	FailoverTimeout time.Duration        `json:"failover_timeout"`
	LeaseTTL        time.Duration        `json:"lease_ttl"`
	OutageGrace     Limit[time.Duration] `json:"outage_grace"`
	ClusterDeadman  time.Duration        `json:"cluster_deadman"`

	Priority      int                  `json:"priority"`
	FailbackAfter Limit[time.Duration] `json:"failback_after"` // not Finite: never
	WitnessOnly   bool                 `json:"witness_only"`
	Takeover      Takeover             `json:"takeover"`
	MaxRestart    int                  `json:"max_restart"`
	MaxRelocate   Limit[int]           `json:"max_relocate"`
	WhenAllUnfit  WhenAllUnfit         `json:"when_all_unfit"`
	OnShutdown    OnShutdown           `json:"on_shutdown"`

	// Resources is what the service needs, and Capacity what this node has for all services.
	Resources  record.Resources `json:"resources"`
	Capacity   record.Resources `json:"capacity"`
	BestEffort bool             `json:"best_effort"`
	StartOrder int              `json:"start_order"`
	MaxStarts  int              `json:"max_starts"`
	AppVersion string           `json:"app_version,omitempty"`
	// MinFailuresTolerated holds back the service's first start.
	MinFailuresTolerated int `json:"min_failures_tolerated,omitempty"`

	// File is the absolute path of the file that was read, if there was one.
	File string `json:"file,omitempty"`
	// Dir is the hooks' working directory and the base of relative paths: the
	// file's folder, or else the working directory at load time.
	Dir string `json:"dir"`
	// Origins says, by key, where each setting that is not a default came from.
	Origins map[string]Origin `json:"origins,omitempty"`
	// Notices are the warnings that arose while reading; see Warnings.
	Notices []string `json:"notices,omitempty"`
	// Overlooked are the faults that Sources.Needs let pass. No node may run with any.
	Overlooked Problems `json:"-"`
}

// Etcd says how to reach etcd. Paths are absolute after Finish.
type Etcd struct {
	Endpoints    []string `json:"endpoints"` // scheme://host:port after Finish
	Prefix       string   `json:"prefix"`    // a leading slash and no trailing one
	TLS          TLS      `json:"tls"`
	Username     string   `json:"username,omitempty"`
	PasswordFile string   `json:"password_file,omitempty"`
	Embedded     Embedded `json:"embedded"`
}

// TLS names PEM files.
type TLS struct {
	CA   string `json:"ca,omitempty"`
	Cert string `json:"cert,omitempty"`
	Key  string `json:"key,omitempty"`
}

// IsSet reports whether any file is named.
func (t TLS) IsSet() bool { return t != TLS{} }

// VIP describes the floating addresses. With none, baton runs hooks only.
type VIP struct {
	Addresses  []netip.Prefix `json:"addresses"`           // host bits are kept
	Interface  string         `json:"interface,omitempty"` // empty: found by subnet
	BeforeHook bool           `json:"before_hook"`
	Probe      bool           `json:"probe"`
	// Places has an entry for each address that was given an interface or a label of its own. See PlaceOf.
	Places map[netip.Addr]Place `json:"places,omitempty"`
}

// Health describes the deadman check. When CheckHealth is set, Active and
// Standby are not. Commands without a timeout of their own get Deadman.
type Health struct {
	Active      Check         `json:"active"`
	Standby     Check         `json:"standby"` // a copy of Active unless given
	CheckHealth hooks.Command `json:"check_health"`
	Position    hooks.Command `json:"position"`
	Interval    time.Duration `json:"interval"`
	Deadman     time.Duration `json:"deadman"`
	Rise        int           `json:"rise"`
}

// Hooks holds the user's commands. After Finish, each that is set has a timeout.
type Hooks struct {
	BecomeActive            hooks.Command `json:"become_active"`
	BecomeStandbyFromActive hooks.Command `json:"become_standby_from_active"`
	BecomeClustered         hooks.Command `json:"become_clustered"`
	BecomeDeclustered       hooks.Command `json:"become_declustered"`
	TriggerFence            hooks.Command `json:"trigger_fence"`
	Restart                 hooks.Command `json:"restart"`
	DataChanged             hooks.Command `json:"data_changed"`
	SelfFence               hooks.Command `json:"self_fence"`
	Notify                  hooks.Command `json:"notify"`
	Timeout                 time.Duration `json:"timeout"`
}

// Fence says how a successor may conclude that this node has stopped.
type Fence struct {
	Wait time.Duration `json:"wait"`
	// WaitSet keeps Finish from deriving Wait when zero was chosen on purpose.
	WaitSet  bool     `json:"wait_set,omitempty"`
	Watchdog Watchdog `json:"watchdog"`
	// Agents are how this node powers others off. They are tried in order, ahead of Hooks.TriggerFence.
	Agents []FenceAgent `json:"agents,omitempty"`
	// Ports turns the kernel's gate on.
	Ports []Port `json:"ports,omitempty"`
}

// Watchdog is off while Device is empty.
type Watchdog struct {
	Device  string        `json:"device,omitempty"`
	Timeout time.Duration `json:"timeout,omitempty"` // whole seconds
}

// Heartbeat configures the witnesses' UDP socket.
type Heartbeat struct {
	Off    bool   `json:"off,omitempty"`
	Listen string `json:"listen,omitempty"` // HOST:PORT; empty: a free port
	// Advertise is the HOST or HOST:PORT to which the others send. Empty: one of this host's own addresses.
	Advertise string `json:"advertise,omitempty"`
}

// Log configures logging.
type Log struct {
	Format LogFormat  `json:"format"`
	Level  slog.Level `json:"level"`
}

// Limit is a bound that may be absent. The zero value is "unlimited" or
// "never", which is not the same as a finite bound of zero.
type Limit[T time.Duration | int] struct {
	Finite bool `json:"finite"`
	Value  T    `json:"value,omitempty"`
}

// Finite returns the bound v.
func Finite[T time.Duration | int](v T) Limit[T] { return Limit[T]{Finite: true, Value: v} }

// Takeover says which standbys may become active.
type Takeover string

// The values of takeover.
const (
	TakeoverAny      Takeover = "any"
	TakeoverInSync   Takeover = "in_sync"
	TakeoverOnDemand Takeover = "on_demand"
)

// WhenAllUnfit says what an unfit active node does while no other node is fit.
type WhenAllUnfit string

// The choices.
const (
	UnfitStops WhenAllUnfit = "stop"
	UnfitKeeps WhenAllUnfit = "keep"
)

// OnShutdown says what an active node does when it is told to stop.
type OnShutdown string

// The values of on_shutdown.
const (
	ShutdownFailover    OnShutdown = "failover"
	ShutdownMigrate     OnShutdown = "migrate"
	ShutdownFreeze      OnShutdown = "freeze"
	ShutdownConditional OnShutdown = "conditional"
)

// LogFormat is the encoding of log lines.
type LogFormat string

// The values of log.format.
const (
	LogText LogFormat = "text"
	LogJSON LogFormat = "json"
)

// Origin is where a setting was given: a line of a file, or else Name, which
// is a variable or a flag.
type Origin struct {
	File string `json:"file,omitempty"`
	Line int    `json:"line,omitempty"`
	Name string `json:"name,omitempty"`
}

// Default returns the fixed defaults. Finish adds those that depend on other
// settings or on the host.
func Default() Config {
	return Config{
		Etcd:            Etcd{Prefix: "/baton"},
		VIP:             VIP{Probe: true},
		Health:          Health{Interval: time.Second, Deadman: 5 * time.Second, Rise: 1},
		Hooks:           Hooks{Timeout: 10 * time.Second},
		Log:             Log{Format: LogText, Level: slog.LevelInfo},
		FailoverTimeout: 2500 * time.Millisecond,
		ClusterDeadman:  5 * time.Second,
		Takeover:        TakeoverAny,
		MaxStarts:       4,
		MaxRestart:      1,
		OnShutdown:      ShutdownFailover,
		WhenAllUnfit:    UnfitStops,
	}
}
