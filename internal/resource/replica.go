package resource

import (
	"context"
	"net/netip"
	"time"

	"baton/internal/config"
	"baton/internal/record"
)

// Replicated is a Resource that runs on every node, each with its own copy of the data. Start promotes
// it and Stop demotes it. A stack has at most one, at its top. Its Duty takes the place of Check.
type Replicated interface {
	Resource
	// Revive is the restart in place: it returns nil once the step is active again, in the mode that it had.
	Revive(ctx context.Context) error
	// SetMode returns nil once every write waits for the standbys, and they have every earlier write.
	SetMode(ctx context.Context, mode Mode) error
	// Keep begins the work that the step needs in every role. It runs in the supervisor, until ctx ends.
	Keep(ctx context.Context, group Group) Duty
}

// StallLimit takes the place of a timeout for Start, Revive and SetMode, since a recovery may take hours.
// Their ctx ends once that long has passed without a call of Host.Working.
const StallLimit = 30 * time.Second

// Mode is whom writes wait for.
type Mode struct {
	Standbys []string `json:",omitempty"`
	// Promised are those that the record has as in sync. They must not be let go, even for a moment.
	Promised []string `json:",omitempty"`
	// Least is how many standbys a write waits for, even if there are not so many.
	Least int `json:",omitempty"`
}

// Duty is a Replicated step's running watch. Its methods may be called from any goroutine.
type Duty interface {
	// Check returns the node's two verdicts, from a look that began after the call.
	Check(ctx context.Context) (active, standby Status)
	// Position is higher on the node that could take writes sooner.
	Position(ctx context.Context) (record.Number, error)
	// Wake says that the View has changed. It never blocks.
	Wake()
	// Done is closed when the duty has ended, with all its programs.
	Done() <-chan struct{}
}

// View is a node's place in its group. Nothing in it may be changed.
type View struct {
	Config *config.Config
	// Records are the latest that the node has read, which may be old. It is nil before the first.
	Records *record.Snapshot
	// Active: the step has been promoted. Standby: the node has no term, and is not demoting. In between, neither is set.
	Active, Standby bool
	// Leaving: baton is stopping.
	Leaving bool
}

// Group is what a Duty learns from, and reports to. Only Read waits for anything.
type Group interface {
	View() View
	// Read returns the records as they are now.
	Read(ctx context.Context) (*record.Snapshot, error)
	// Locate returns the address at which the other nodes can reach this one, if it has one.
	Locate(ctx context.Context) netip.Addr

	// VerdictsChanged asks for a Check.
	VerdictsChanged()
	// StandbysSeen names, on the active node, the standbys that keep up.
	StandbysSeen(keeping []string)
	// ModeLost says that writes have not been waiting as the last SetMode had them.
	ModeLost(why string)
	// CopyChanged publishes what is known of this node's copy.
	CopyChanged(record.Copy)
	// Advise replaces the lines that status shows for the step. Each change is a write to etcd.
	Advise(lines []string)
}
