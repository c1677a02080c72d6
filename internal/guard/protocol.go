// Package guard is baton's second process, and the supervisor's link to it. The
// guard knows each service's deadline and runs its role hooks. So if the
// supervisor dies or freezes, the address still comes off in time and the service
// is demoted; and if the guard does, the supervisor replaces it.
//
// The guard is the same program, started again. Importing this package is
// enough: its init takes the process over before main runs.
package guard

import (
	"log/slog"
	"time"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/hooks"
	"baton/internal/record"
	"baton/internal/vip"
)

// Charge is all that the guard needs to act for one service on its own.
type Charge struct {
	Instance  record.Instance
	Context   hooks.Context // with the service, node and addresses filled in
	Addresses []vip.Address
	Files     Files
	Dir       string
	Environ   []string
	Demote    hooks.Command
	SelfFence hooks.Command
	// ByCallback: the supervisor demotes with a Go callback, so an unset Demote proves nothing.
	ByCallback bool
	// CallbackTimeout is how long a role callback may take, or 0 if there is none.
	CallbackTimeout time.Duration
	Watchdog        config.Watchdog
	Etcd            config.Etcd
	Log             config.Log
	// File is the settings' file, if there is one.
	File string
}

// Job is one run of a role hook.
type Job struct {
	ID      uint64
	Hook    core.Hook
	Command hooks.Command
	Context hooks.Context
	// Failure is set for a demotion whose callback has already failed.
	Failure string `json:",omitempty"`
	// stopgap marks a demotion that proves nothing, because a frozen supervisor's callback may wake and undo it.
	stopgap bool
}

// request goes from the supervisor to the guard. At most one pointer is set.
type request struct {
	Instance record.Instance
	Adopt    *adoption         `json:",omitempty"` // comes with the host lock's descriptor
	Update   *Charge           `json:",omitempty"`
	Deadline *core.SetDeadline `json:",omitempty"`
	Run      *Job              `json:",omitempty"`
	Kill     uint64            `json:",omitempty"`
	Demoting bool              `json:",omitempty"` // a callback has begun the demotion
	Mend     bool              `json:",omitempty"` // the marks in run_dir are not as they should be
	Relock   bool              `json:",omitempty"` // comes with the descriptor of a host lock that was made again
	Resume   bool              `json:",omitempty"` // a replacement has been told of every service
	Dismiss  bool              `json:",omitempty"` // the core has exited
	Ping     bool              `json:",omitempty"`
}

// adoption hands a service over, to a first guard or to a replacement.
type adoption struct {
	Charge   Charge
	Deadline core.SetDeadline
	Slot     slotID
	// Dirty: the service may be active, by the mark that this instance found or by what it has done since.
	Dirty bool
	// Secured: the term is frozen, and has been confirmed as such to this instance or a predecessor.
	Secured bool
	// Thawing: the term was frozen, and no guard has confirmed its thaw.
	Thawing bool
	// Running is the ledger's record of a hook that may be running, or empty. Its file may have been deleted.
	Running string
	// Swept: no hook of an earlier guard can be running.
	Swept bool
	// Promoted: this instance has begun become_active, and no demotion has ended since.
	Promoted bool
	// Demoting: a callback has begun the demotion, and its Job has yet to follow.
	Demoting bool
}

// reply goes from the guard to the supervisor.
type reply struct {
	Instance  record.Instance
	Done      *core.HookDone     `json:",omitempty"`
	Confirmed *core.DeadlineSet  `json:",omitempty"`
	Tripped   *core.GuardTripped `json:",omitempty"`
	Log       *logLine           `json:",omitempty"`
	Running   *string            `json:",omitempty"` // see adoption.Running
	Dismissed bool               `json:",omitempty"`
	Pong      bool               `json:",omitempty"`
}

type logLine struct {
	Level slog.Level
	Hook  core.Hook
	Text  string
}

func (l logLine) write(log *slog.Logger) {
	if l.Level == slog.LevelInfo {
		log.Info("hook output", "hook", l.Hook, "line", l.Text)
	} else {
		log.Warn(l.Text, "hook", l.Hook)
	}
}

// callbackSlack covers the time that the supervisor gives a callback to return after its timeout.
const callbackSlack = 2 * time.Second
