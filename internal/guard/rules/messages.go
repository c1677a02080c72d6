package rules

import (
	"log/slog"
	"time"

	"baton/internal/core"
)

// Event is something that happened.
type Event interface{ apply(*Machine) }

type (
	// Tick says only that time has passed. One is due at Machine.Wake.
	Tick struct{}
	// Deadline is the supervisor's word on how long the node may serve.
	Deadline core.SetDeadline
	// Extended is a later end of the same deadline, which came by a cheaper way.
	Extended struct{ Until core.Time }
	// Kill ends a Job.
	Kill struct{ ID uint64 }
	// CallbackBegan says that a callback is demoting the service, and a Job will follow.
	CallbackBegan struct{}
	// Updated carries new settings.
	Updated struct{ Settings Settings }
	// MarksLost says that run_dir does not say what it should.
	MarksLost struct{}
	// SupervisorGone is the last word from the supervisor: it has died, or it is done with the service.
	SupervisorGone struct{ Died bool }
	// WatchdogLost says that the running watchdog can no longer be fed.
	WatchdogLost struct{ Err error }
	// ShutGate is the supervisor's request, before it ends a term early.
	ShutGate core.ShutGate
	// GateFlushed says that another program has changed or removed the gate.
	GateFlushed struct{}
	// AddressesRemoved answers RemoveAddresses.
	AddressesRemoved struct{ Err error }
	// Done answers each order that has an ID other than 0.
	Done struct {
		ID  uint64
		Err error
	}
)

// Order is something that the driver must do. None may block it, and each must be answered within a time limit.
type Order interface{ order() }

type (
	// RemoveAddresses takes the floating addresses off.
	RemoveAddresses struct{}
	// WriteMarks makes run_dir agree with Machine.Marks.
	WriteMarks struct {
		ID    uint64
		Limit time.Duration
	}
	// ArmWatchdog starts the watchdog, if there is one. Machine.Feed says for how long it is fed.
	ArmWatchdog struct{ ID uint64 }
	// ReleaseWatchdog lets the watchdog stop, as far as this service goes.
	ReleaseWatchdog struct{ ID uint64 }
	// AddTicket gives the kernel a ticket that expires after Life. With Rebuild, its table may be missing.
	AddTicket struct {
		ID      uint64
		Life    time.Duration
		Rebuild bool
	}
	// OpenGate lets clients through for Span, and no longer, from when the kernel gets it. If the latest
	// ticket is gone by then, it does nothing and fails with ErrLate. With Rebuild, it writes the rules too.
	// It also fails if it would let out an address that an earlier instance has left behind the gate.
	OpenGate struct {
		ID      uint64
		Span    time.Duration
		Rebuild bool
	}
	// CloseGate shuts clients out now, and voids every ticket.
	CloseGate struct{ ID uint64 }
	// LiftGate removes the gate. With Purge, it fails unless nothing that the gate has held back can get out.
	LiftGate struct {
		ID    uint64
		Purge bool
	}
	// StartHook runs a job's command, if Machine.MayStart still allows that at the last moment.
	StartHook struct {
		ID  uint64
		Job Job
	}
	// Cancel cuts a WriteMarks or a StartHook short. Its answer still follows.
	Cancel struct{ ID uint64 }
	// Tell hands the supervisor's core an event.
	Tell struct{ Event core.Event }
	// Log is a line for the log. It goes through the supervisor if that asked for Job.
	Log struct {
		Job   Job
		Level slog.Level
		Text  string
	}
	// Unasked says, for the log, that the guard demotes on its own. Without Possible only a callback could.
	Unasked struct {
		Term     uint64
		Why      string
		Possible bool
	}
	// RecordDeath tells etcd how a dead supervisor's service ended.
	RecordDeath struct {
		ID      uint64
		Outcome core.Outcome
	}
	// Finish is the last order: write the marks once more, and let go of the host lock.
	Finish struct{}
)

func (RemoveAddresses) order() {}
func (WriteMarks) order()      {}
func (ArmWatchdog) order()     {}
func (ReleaseWatchdog) order() {}
func (AddTicket) order()       {}
func (OpenGate) order()        {}
func (CloseGate) order()       {}
func (LiftGate) order()        {}
func (StartHook) order()       {}
func (Cancel) order()          {}
func (Tell) order()            {}
func (Unasked) order()         {}
func (Log) order()             {}
func (RecordDeath) order()     {}
func (Finish) order()          {}
