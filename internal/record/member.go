package record

import (
	"net/netip"
	"time"
)

// Health is the state of one of a node's two verdicts.
type Health string

const (
	Starting      Health = "starting" // no check has finished yet
	Fit           Health = "fit"
	Unfit         Health = "unfit"          // the check says no
	NotResponding Health = "not_responding" // the check says nothing
)

// Takeover is a node's rule for when it may succeed another.
type Takeover string

const (
	TakeoverAny      Takeover = "any"
	TakeoverInSync   Takeover = "in_sync"
	TakeoverOnDemand Takeover = "on_demand"
)

// Obstacle is a reason why a node may not become active. The zero value is none.
type Obstacle string

// Obstacles that a node reports of itself.
const (
	Leaving    Obstacle = "leaving"
	LinkDown   Obstacle = "link_down"
	Demoting   Obstacle = "demoting"
	BackingOff Obstacle = "backing_off"
	NoRoom     Obstacle = "no_room"
	// NoMargin: a first start here would break min_failures_tolerated, as Member.Trouble explains.
	NoMargin Obstacle = "no_margin"
	// HostNotReady: a takeover would fail here, for the reason in Member.Trouble.
	HostNotReady Obstacle = "host_not_ready"
)

// Obstacles that anyone can work out from the records.
const (
	WitnessOnly Obstacle = "witness_only"
	NotFit      Obstacle = "not_fit"
	OutOfSync   Obstacle = "out_of_sync"
	Maintenance Obstacle = "maintenance"
	NoDemand    Obstacle = "no_demand"
	CannotFence Obstacle = "cannot_fence"
	// Outranked: it is out of sync, and a node in sync that has takeover: in_sync can take over.
	Outranked Obstacle = "yields_to_in_sync"
	// Uncompared: its copy of the data is in doubt, and is not shown to reach as far as the others in sync.
	Uncompared Obstacle = "copy_not_compared"
)

// Failback tells operators whether a node, while active, hands over to a higher priority, and after how long.
type Failback struct {
	On    bool          `json:"on"`
	After time.Duration `json:"after"`
}

// Profile is the part of a member that comes from its settings.
type Profile struct {
	Peer
	// Host is shared by successive instances that use one run_dir, and so one host lock.
	Host        Instance       `json:"host"`
	Version     string         `json:"version"`
	Priority    int            `json:"priority"`
	WitnessOnly bool           `json:"witness_only,omitempty"`
	CanFence    bool           `json:"can_fence,omitempty"`
	HasPosition bool           `json:"has_position,omitempty"`
	Takeover    Takeover       `json:"takeover"`
	Failback    Failback       `json:"failback,omitzero"`
	Timings     Timings        `json:"timings"`
	Fencing     Fencing        `json:"fencing"`
	Needs       Resources      `json:"needs,omitzero"`
	Capacity    Resources      `json:"capacity,omitzero"`
	BestEffort  bool           `json:"best_effort,omitempty"`
	AppVersion  string         `json:"app_version,omitempty"`
	Addresses   Addresses      `json:"addresses,omitempty"`
	Heartbeat   netip.AddrPort `json:"heartbeat,omitzero"`
	// ClusterHook tells one become_clustered from another.
	ClusterHook Digest `json:"cluster_hook,omitempty"`
	// FenceAgents: it can fence by fence.agents. It is only shown.
	FenceAgents bool `json:"fence_agents,omitempty"`
	// Async: no write is to wait for this node, so it is never in sync.
	Async bool `json:"async,omitempty"`
}

// Member is what a running node says of itself, under its lease. It is written
// only on change, so nothing in it may tick.
type Member struct {
	Format int `json:"format"`
	Profile
	Active       Health   `json:"health_active"`
	Standby      Health   `json:"health_standby"`
	HealthDetail string   `json:"health_detail,omitempty"`
	Obstacle     Obstacle `json:"obstacle,omitempty"`
	// Trouble is the node's latest unmended failure, such as a hook's last words.
	Trouble string `json:"trouble,omitempty"`
	// Eligible: it would take a vacant term, room permitting. It is for the pool, which sees no more of this service.
	Eligible bool `json:"eligible,omitempty"`
	// TakesData: it has a data_changed hook.
	TakesData bool `json:"takes_data,omitempty"`
	// DataSeq is the last change of the shared data for which data_changed has succeeded.
	DataSeq uint64 `json:"data_seq,omitempty"`
	// Lapses counts the times that it stopped being eligible, so that a break between two reads still shows.
	Lapses uint64 `json:"lapses,omitempty"`
	// Frozen: it holds a frozen term, and the service would outlive its baton.
	Frozen   bool     `json:"frozen,omitempty"`
	Position Position `json:"position,omitzero"`
	// CannotFreeze is why a holder that was asked to freeze serves on unfrozen.
	CannotFreeze string `json:"cannot_freeze,omitempty"`
	// FailedCheck is set while it is fit although its checks keep failing now and then. It is what one of them said.
	FailedCheck string `json:"failed_check,omitempty"`
	// Advice is what the node warns of, one thing to a line. None of it keeps the node from the role.
	Advice string `json:"advice,omitempty"`
	// Steps is the state of each step of its stack.
	Steps Steps `json:"steps,omitempty"`
	// Copy is set by a service that reports on its own replication.
	Copy Copy `json:"copy,omitzero"`
	// Database is set by the PostgreSQL driver.
	Database Database `json:"postgresql,omitzero"`
	// Waiting is what holds up the node's takeover.
	Waiting string `json:"waiting,omitempty"`
	// WaitingFor is the node to be proven stopped, if that is what it waits for.
	WaitingFor string `json:"waiting_for,omitempty"`
	// Retiring is set while it demotes, with its term still running.
	Retiring Retiring `json:"retiring,omitzero"`
	// ClusterHookFails: it serves, and Trouble is why its standbys do not get in sync.
	ClusterHookFails bool `json:"cluster_hook_fails,omitempty"`

	Rev int64 `json:"-"` // the key's revision
}

// Retiring is which term a holder is giving up, and why.
type Retiring struct {
	Term uint64 `json:"term"`
	Why  string `json:"why"`
}

// Lifespan is the longest that a dead member's key outlives it while etcd has a
// steady leader: etcd grants at least 2 s, rounds to seconds and sweeps twice a second.
func (m *Member) Lifespan() time.Duration { return m.Timings.lifespan() }

func (t Timings) lifespan() time.Duration {
	return max((t.LeaseTTL+time.Second-1).Truncate(time.Second), 2*time.Second) + time.Second
}

// LeaseLife is the longest that a lease which nobody renews outlasts the election of etcd's leader.
// The leader adds its election timeout, which is at most two thirds of any lease that it grants.
func (t Timings) LeaseLife() time.Duration {
	return t.lifespan() + max(2*time.Second, t.LeaseTTL*2/3)
}
