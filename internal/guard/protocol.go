package guard

import (
	"context"
	"log/slog"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/guard/rules"
	"baton/internal/record"
	"baton/internal/resource/stack"
	"baton/vip"
)

// ServiceSpec is all that the guard needs to act for one service on its own.
type ServiceSpec struct {
	Instance  record.Instance
	Context   hooks.Context // with the service, node and addresses filled in
	Addresses []vip.Address
	Files     Files
	Dir       string
	Environ   []string
	Demote    hooks.Command
	SelfFence hooks.Command
	Notify    hooks.Command
	// State is the latest of which Notify was told, or would have been if it were set.
	State hooks.State `json:",omitempty"`
	// ByCallback: the supervisor demotes with a Go callback, so an unset Demote proves nothing.
	ByCallback bool
	// CallbackTimeout is how long a role callback may take, or 0 if there is none.
	CallbackTimeout time.Duration
	Watchdog        config.Watchdog
	Ports           []config.Port
	Etcd            config.Etcd
	Log             config.Log
	// Stack is the steps in the settings, and Found what a starting baton has found on this host.
	Stack config.Stack `json:",omitempty"`
	Found stack.List   `json:"-"`
	// File is the settings' file, if there is one.
	File string
}

func (spec *ServiceSpec) settings() rules.Settings {
	return rules.Settings{
		Context: spec.Context, Demote: spec.Demote, SelfFence: spec.SelfFence,
		ByCallback: spec.ByCallback, CallbackTimeout: spec.CallbackTimeout, Gated: len(spec.Ports) > 0,
	}
}

// Job is one run of a role hook.
type Job = rules.Job

// request goes from the supervisor to the guard. At most one pointer is set.
type request struct {
	Instance record.Instance
	Adopt    *adoption         `json:",omitempty"` // comes with the host lock's descriptor
	Update   *ServiceSpec      `json:",omitempty"`
	Deadline *core.SetDeadline `json:",omitempty"`
	Run      *Job              `json:",omitempty"`
	Notify   *notice           `json:",omitempty"`
	Kill     uint64            `json:",omitempty"`
	ShutGate uint64            `json:",omitempty"`
	Demoting bool              `json:",omitempty"` // a callback has begun the demotion
	Mend     bool              `json:",omitempty"` // the marks in run_dir are not as they should be
	Relock   bool              `json:",omitempty"` // comes with the descriptor of a host lock that was made again
	Resume   bool              `json:",omitempty"` // a replacement has been told of every service
	Dismiss  bool              `json:",omitempty"` // the core has exited
	Ping     bool              `json:",omitempty"`
}

// adoption hands a service over, to a first guard or to a replacement.
type adoption struct {
	Spec ServiceSpec
	rules.Handover
	Slot slotID
	// Running is the ledger's record of a hook that may be running, or empty. Its file may have been deleted.
	Running string
	// Swept: no hook of an earlier guard can be running.
	Swept bool
	// Steps is the stack on this host, as a guard last reported it.
	Steps stack.List `json:",omitempty"`
	// Notices are those that no guard has run to the end.
	Notices []notice `json:",omitempty"`
}

// reply goes from the guard to the supervisor.
type reply struct {
	Instance   record.Instance
	Done       *core.HookDone     `json:",omitempty"`
	Confirmed  *core.DeadlineSet  `json:",omitempty"`
	Tripped    *core.GuardTripped `json:",omitempty"`
	GateShut   *core.GateShut     `json:",omitempty"`
	GateFailed *core.GateFailed   `json:",omitempty"`
	Log        *logLine           `json:",omitempty"`
	Running    *string            `json:",omitempty"` // see adoption.Running
	Steps      *stack.List        `json:",omitempty"`
	Notified   uint64             `json:",omitempty"` // the Seq of a notice that has ended
	Dismissed  bool               `json:",omitempty"`
	Pong       bool               `json:",omitempty"`
}

func replyOf(event core.Event) (r reply) {
	switch e := event.(type) {
	case core.HookDone:
		r.Done = &e
	case core.DeadlineSet:
		r.Confirmed = &e
	case core.GuardTripped:
		r.Tripped = &e
	case core.GateShut:
		r.GateShut = &e
	case core.GateFailed:
		r.GateFailed = &e
	}
	return r
}

func (r *reply) event() core.Event {
	switch {
	case r.Done != nil:
		return *r.Done
	case r.Confirmed != nil:
		return *r.Confirmed
	case r.GateShut != nil:
		return *r.GateShut
	case r.GateFailed != nil:
		return *r.GateFailed
	}
	return *r.Tripped
}

type logLine struct {
	Level slog.Level
	Hook  core.Hook
	Step  string `json:",omitempty"`
	Text  string
}

func (l logLine) write(log *slog.Logger) {
	if l.Step != "" {
		log.Log(context.Background(), l.Level, l.Text, "step", l.Step)
		return
	}
	switch l.Level {
	case slog.LevelInfo:
		log.Info("hook output", "hook", l.Hook, "line", l.Text)
	case slog.LevelError:
		log.Error(l.Text)
	default:
		log.Warn(l.Text, "hook", l.Hook)
	}
}
