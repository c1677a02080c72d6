// What the core tells the world to do.

package core

import (
	"net/netip"
	"time"

	"baton/internal/record"
)

// Order is something that the driver must do. Orders are carried out in
// sequence, and none may block on etcd, a hook, a disk or a log reader.
type Order interface{ order() }

// Read asks for a linearizable snapshot, to be answered with a Reply.
type Read struct{ Request Request }

// WriteTerm sends a change of the term, to be answered with a Reply.
type WriteTerm struct {
	Request Request
	Change  *record.Change
}

// WriteMember sends a change of this node's member key, to be answered with a Reply.
type WriteMember struct {
	Request Request
	Change  record.MemberChange
}

// Hook is the name of a role hook, as in the settings.
type Hook string

const (
	BecomeActive      Hook = "become_active"
	BecomeStandby     Hook = "become_standby_from_active"
	BecomeClustered   Hook = "become_clustered"
	BecomeDeclustered Hook = "become_declustered"
	TriggerFence      Hook = "trigger_fence"
	DataChanged       Hook = "data_changed"
	Restart           Hook = "restart"
)

// RunHook starts a hook, to be answered with HookDone. No other is running.
// A hook that the user did not set succeeds at once.
type RunHook struct {
	ID          uint64
	Hook        Hook
	Role        Role
	Term        uint64
	Reason      string
	Active      string
	Previous    string
	FenceTarget string
	Standbys    []string
	DataSeq     uint64
	Part        Part
}

// KillHook ends the running hook. Its HookDone still follows.
type KillHook struct{ ID uint64 }

// SetDeadline says until when the node may serve in a term. Term is 0 when it
// holds none. A Confirm other than 0 is to be answered with DeadlineSet.
type SetDeadline struct {
	Term    uint64
	Until   Time
	Confirm uint64
	// Frozen suspends the deadline: the address is pinned, the watchdog is
	// stopped, the gate is lifted, and the service is left alone even if baton ends.
	Frozen bool
	// LeftActive: the term has yet to promote, and an earlier instance may have left the service active.
	// The guard must know that, or it would let the term end with the service spared and never demoted.
	LeftActive bool
}

// ShutGate keeps clients from a service that may be active, until it is demoted or promoted again.
// It is answered with GateShut or GateFailed, and may be sent again meanwhile.
type ShutGate struct{ ID uint64 }

// RaiseAddress adds and announces the addresses, and keeps them until the deadline.
type RaiseAddress struct{}

// DropAddress takes the addresses off and keeps them off.
type DropAddress struct {
	// Planned: the role is being handed over, so the addresses' clients should be told to connect again.
	Planned bool
}

// SetAddresses changes the set that the other orders are about. Those that leave it come off,
// and if the set is raised, those that join it are added and announced. The set
// starts as Legacy.Pinned if Legacy.Frozen is set, and else as Config.Addresses.
type SetAddresses struct{ Addresses record.Addresses }

// LeaveAddress stops adding and removing the addresses, until the next order about them.
type LeaveAddress struct{}

// AskPosition runs health.position for the election of a term, to be answered with Positioned.
type AskPosition struct{ Term uint64 }

// AskPlacement asks which nodes suit a term best, given the other services in
// the pool. It is to be answered at once, with Placed. Lost names a node that has
// probably lost all its services.
type AskPlacement struct {
	Term uint64
	Lost string
}

// ConfirmRoom asks etcd whether the node has the memory for the term that it has
// taken, to be answered with RoomConfirmed.
type ConfirmRoom struct{ Term uint64 }

// SetProbe starts probing at an interval, or stops it when Interval is 0.
// A round that began before the order is not reported.
type SetProbe struct {
	// Interval is the time from one round to the next. The first is sent at once.
	Interval time.Duration
	// Listen is how long a round waits for an answer. It is at most Interval.
	Listen    time.Duration
	Addresses record.Addresses // of Config.Addresses
}

// UseDemotion says that the demotion hook of the latest Reconfigured is in force from now on.
// Until it comes, the earlier one is.
type UseDemotion struct{}

// SetKey gives the key for heartbeats.
type SetKey struct{ Key record.Key }

// SendHeartbeat sends one heartbeat.
type SendHeartbeat struct {
	To   netip.AddrPort
	Beat Beat
}

// SendAck sends one acknowledgement.
type SendAck struct {
	To   netip.AddrPort
	Beat Beat
}

// CheckHealth asks for a health check now, because a hook has changed the service.
type CheckHealth struct{}

// Transition reports a change of role, for the log.
type Transition struct {
	From, To Role
	Term     uint64
	Why      string
}

// Notice is any other line for the log.
type Notice struct {
	Warning bool
	Text    string
}

// Exit is the last order. Err is nil after a clean stop.
type Exit struct{ Err error }

func (Read) order()          {}
func (WriteTerm) order()     {}
func (WriteMember) order()   {}
func (RunHook) order()       {}
func (KillHook) order()      {}
func (SetDeadline) order()   {}
func (ShutGate) order()      {}
func (RaiseAddress) order()  {}
func (DropAddress) order()   {}
func (LeaveAddress) order()  {}
func (SetAddresses) order()  {}
func (UseDemotion) order()   {}
func (AskPosition) order()   {}
func (AskPlacement) order()  {}
func (ConfirmRoom) order()   {}
func (SetProbe) order()      {}
func (SetKey) order()        {}
func (SendHeartbeat) order() {}
func (SendAck) order()       {}
func (CheckHealth) order()   {}
func (Transition) order()    {}
func (Notice) order()        {}
func (Exit) order()          {}
