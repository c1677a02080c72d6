// What the world tells the core. An event only updates what the node knows.

package core

import (
	"net/netip"

	"baton/internal/record"
)

// Event is something that happened in the world.
type Event interface{ apply(*Node) }

// Tick says only that time has passed. One is due at Node.Wake.
type Tick struct{}

// Stop asks the node to give up what it holds and exit, with Cause if it is not nil.
type Stop struct {
	How   StopMode
	Cause error
	// Patient has the node stay until etcd has let go of its keys, however long that takes. It is
	// for a service whose lease lives on in its process. A later Stop without it ends the wait.
	Patient bool
}

// StopMode says what a stopping node does with the role.
type StopMode uint8

const (
	Failover StopMode = iota // retire at once; this also cuts a Migrate short
	Migrate                  // wait for a successor first
	Freeze                   // keep role and address for the next instance
)

// Placed answers AskPlacement. A node in neither list is one that the pool knows nothing of.
type Placed struct {
	Term   uint64
	Ranked []string // the nodes with room, best first
	Full   []string
}

// RoomChanged says whether this node lacks the memory for the service, beside what it holds now.
type RoomChanged struct{ Full bool }

// RoomConfirmed answers ConfirmRoom.
type RoomConfirmed struct {
	Term uint64
	Fits bool
	Err  error
}

// Positioned answers AskPosition.
type Positioned struct {
	Position record.Position
	Err      error
}

// Changed is a hint that the records may have changed. Revision is 0 when unknown.
type Changed struct {
	Revision int64
	Term     *record.Term // as written at that revision, if it was
}

// Request names one call to etcd, and is handed back with the Reply.
type Request struct {
	Kind RequestKind
	ID   uint64
	Sent Time
}

// RequestKind tells a node's three lanes to etcd apart.
type RequestKind uint8

const (
	ReadRequest RequestKind = iota
	TermRequest
	MemberRequest
)

// Reply answers Read, WriteTerm or WriteMember with the records as the request
// left them, or with an error. An error settles nothing: a write may yet commit.
type Reply struct {
	Request  Request
	Snapshot *record.Snapshot
	Err      error
}

// Verdict names one of the two health verdicts.
type Verdict uint8

const (
	AsActive Verdict = iota
	AsStandby
)

// Checked is the result of one health check: Fit, Unfit or NotResponding.
type Checked struct {
	Verdict Verdict
	Result  record.Health
	Detail  string
	// Final: the service's process has ended, so there is nothing for a deadman to wait for.
	Final bool
}

// LinkChanged says whether the floating addresses' interfaces can carry them.
type LinkChanged struct {
	Up  bool
	Why string
}

// HostChecked says why a takeover would fail on this host, or with no Trouble that nothing is known against it.
// The node starts out ready.
type HostChecked struct {
	Trouble string
	// CannotArm: the trouble would keep the watchdog from starting, or the gate from opening.
	CannotArm bool
}

// Topic is what a piece of advice is about.
type Topic uint8

const (
	AboutSettings Topic = iota
	AboutEtcd
	AboutNetwork
	AboutService
	topics
)

// Advised replaces the node's warnings on one topic, which status shows. Each change is a write to etcd.
type Advised struct {
	Topic Topic
	Lines []string
}

// HookDone answers RunHook, once the hook's processes are gone.
type HookDone struct {
	ID     uint64
	OK     bool
	Detail string // how it failed, with its last words
	// InStack: it is a step that failed, and not the hook.
	InStack bool
}

// AddressRaised answers RaiseAddress.
type AddressRaised struct{ Err error }

// AddressDropped answers DropAddress.
type AddressDropped struct{ Err error }

// Probed is one finished round of probing for the addresses.
type Probed struct {
	Sent  Time
	Quiet bool   // no address that can be probed for was answered for, and the probe could hear
	Why   string // who answered, or why the probe could not be sent or heard
	// Blind: some address is on a link that has no way to ask, such as lo, a dummy or a tun device.
	Blind bool
}

// DeadlineSet answers a SetDeadline that asked for confirmation: the guard, the
// gate and the kernel lifetime now go by that deadline.
type DeadlineSet struct {
	ID uint64
	// CannotFreeze is why a frozen deadline is not safe from baton's end. The service runs on
	// meanwhile, and the same SetDeadline may be sent again.
	CannotFreeze string
}

// GuardTripped says that the guard saw the term's deadline pass, or is lost.
type GuardTripped struct {
	Term uint64
	Why  string
}

// GateShut answers ShutGate: no client can reach the service.
type GateShut struct{ ID uint64 }

// GateFailed says that the kernel will not open or shut the gate. It also answers ShutGate.
type GateFailed struct{ Why string }

// Beat is the content of a heartbeat and of its acknowledgement.
type Beat struct {
	Term       uint64
	Generation uint64
	Seq        uint64
	Witness    record.Instance
}

// Heartbeat is an authenticated heartbeat from a holder.
type Heartbeat struct {
	Beat Beat
	From netip.AddrPort
}

// Ack is an authenticated acknowledgement from a standby.
type Ack struct{ Beat Beat }

// Reconfigured carries new settings. A running term keeps its recorded timings.
type Reconfigured struct{ Config Config }
