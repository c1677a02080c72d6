package config

import (
	"time"

	"baton/hooks"
)

// StepKind says what runs a step of the stack.
type StepKind string

// The kinds. StepAddress is only a place in the stack: the core raises the address.
const (
	StepAddress StepKind = "address"
	StepCommand StepKind = "command"
	StepProcess StepKind = "process"
	StepSystemd StepKind = "systemd"
	StepOCF     StepKind = "ocf"
	// StepPostgreSQL is not written in a stack: the postgresql block puts it at the top.
	StepPostgreSQL StepKind = "postgresql"
)

// Step is one resource of the stack. Only the fields of its Kind are set.
// It is also stored in run_dir, where a later release must be able to read it.
type Step struct {
	Kind StepKind `json:"kind"`
	// Name is unique in the stack after Finish, and safe as part of a file's name.
	Name string `json:"name"`
	User string `json:"user,omitempty"`
	// Timeout is the one that the user gave, if any. It replaces the kind's for a start and a stop.
	Timeout time.Duration `json:"timeout,omitempty"`

	Start   hooks.Command `json:"start,omitzero"`
	Stop    hooks.Command `json:"stop,omitzero"`
	Check   hooks.Command `json:"check,omitzero"`
	Process hooks.Command `json:"process,omitzero"`
	Unit    string        `json:"unit,omitempty"` // as written, so perhaps without ".service"
	Agent   Agent         `json:"agent,omitzero"`
	// Params are an agent's parameters, as written. They may hold secrets.
	Params map[string]string `json:"params,omitempty"`
	// PostgreSQL is the server that the step stands for.
	PostgreSQL PostgreSQLServer `json:"postgresql,omitzero"`

	// Traits are those in force. They are zero until kinds.Resolve has asked the step's kind.
	Traits StepTraits `json:"traits,omitzero"`
	// Lines has the line of the step under "", and of each part under its key, such as "user" or "params.device".
	Lines map[string]int `json:"lines,omitempty"`
}

// Agent names an OCF agent: heartbeat:Filesystem is the type Filesystem of the provider heartbeat.
// Neither part holds a slash or starts with a dot.
type Agent struct {
	Provider string `json:"provider"`
	Type     string `json:"type"`
}

func (a Agent) String() string { return a.Provider + ":" + a.Type }

// StepTraits are what only a step's kind can tell. Where a kind leaves a duration at zero,
// hooks.timeout applies to a start and a stop, and the health settings to a check.
type StepTraits struct {
	StartTimeout time.Duration `json:"start_timeout,omitempty"`
	StopTimeout  time.Duration `json:"stop_timeout,omitempty"`
	CheckTimeout time.Duration `json:"check_timeout,omitempty"`
	// CheckInterval is the time between two checks that pass.
	CheckInterval time.Duration `json:"check_interval,omitempty"`
	// Storage says that the step uses a disk that other hosts can reach, which no gate on the network protects.
	Storage bool `json:"storage,omitempty"`
	// Guessed says that the kind could not learn the timeouts, and should be asked again.
	Guessed bool `json:"guessed,omitempty"`
}
