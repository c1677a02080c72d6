// Package resource is what baton needs of each kind of step in a stack.
//
// A kind is a package below this one, with a function of type New. It is registered in
// the table in kinds/kinds.go, and its settings are fields of config.Step.
package resource

import (
	"context"
	"log/slog"
	"os"

	"baton/hooks"
	"baton/internal/config"
)

// New makes the Resource for a step. It does nothing else, so it cannot fail or block.
// What the Resource keeps open between calls, it closes when life ends.
type New func(life context.Context, step config.Step, host Host) Resource

// Resource is one step on this host.
//
// The guard starts and stops it, the supervisor probes and checks it, and either may have been replaced since
// the start. So each makes its own Resource, and no call may rely on what an earlier one left in memory.
//
// One Resource gets one call at a time. Each ctx has the step's timeout as its deadline, and a call must return
// soon after ctx ends. Errors and reasons are one line for an operator, without the step's name or any secret.
type Resource interface {
	// Describe runs whenever settings are loaded, and changes nothing. A Finding that is
	// no warning refuses the settings. The step's own Traits are still zero.
	Describe(ctx context.Context) (config.StepTraits, []Finding)
	// Preflight is what `baton check` looks at besides, such as privileges. It changes nothing.
	Preflight(ctx context.Context) []Finding
	// Start returns nil once the step runs, also if it ran before. After an error, Stop follows.
	Start(ctx context.Context) error
	// Stop returns nil only if nothing of the step runs any more, also if nothing ran before.
	Stop(ctx context.Context) error
	// Probe tells a starting baton whether the step needs stopping: it does, unless it is Stopped or Unknown.
	Probe(ctx context.Context) Status
	// Check asks after a step that has been started. Only Running is fit.
	Check(ctx context.Context) Status
}

// State is what a probe or a check found.
type State uint8

// The states. The zero value claims nothing.
const (
	Failed  State = iota // or no answer: some of it may be running
	Stopped              // wholly. From Check, that lapses the verdict at once; Failed gets health.deadman
	Running
	// Unknown is for a Probe that has no way to be sure. It causes no demotion, but is stopped in one.
	Unknown
)

// Status is a State, and the step's own reason for it. Running has one only if it is degraded.
type Status struct {
	State  State
	Reason string
}

// Finding is a fault in a step's settings, or in what this host offers it.
type Finding struct {
	// Part picks the line to show: a key of config.Step.Lines, such as "params.device". Any other is the step's own line.
	Part    string
	Text    string
	Warning bool
}

// Host is a Resource's surroundings. No function in it is nil.
type Host struct {
	Service, Node string
	// Config is all the settings, in Describe and Preflight. Elsewhere it may be nil.
	Config *config.Config
	// StateDir is for the files of this service's steps. It is in run_dir, so it outlives baton but not a reboot.
	// A kind that needs it creates it.
	StateDir string
	// Run is the way to run any program. It sets spec's Dir, and the step's user unless spec names one. It puts a
	// hook's environment before spec.Env, and logs the output besides calling spec.OnLine. In Start and Stop the
	// program is recorded, so that another process can kill it, and in Start it obeys MayStart.
	Run func(ctx context.Context, spec hooks.Spec) hooks.Result
	// MayStart is false once the node's deadline has passed. A Start that acts
	// without Run asks just before it does, and gives up on a no.
	MayStart func() bool
	// Ended reports between calls that what Check last saw Running has ended. It never blocks.
	Ended func(reason string)
	// Working says that a Replicated step's call is not blocked: see StallLimit. It never blocks.
	Working func()
	// Log writes a line under the step's name.
	Log func(level slog.Level, text string)

	// The rest is for a kind whose program outlasts its Start, and so cannot use Run.

	// Dir and Environ are what Run would give it.
	Dir     string
	Environ func() []string
	// Logging is how baton logs.
	Logging config.Log
	// Lifeline, in Start, is a pipe that reaches its end once both supervisor and guard are gone.
	Lifeline *os.File
}
