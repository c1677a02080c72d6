// Package hooks runs the user's commands, each in a process group of its own,
// with a timeout and captured output.
package hooks

import "time"

// Command is a shell string or an argv list. At most one of the two is set.
type Command struct {
	Shell   string        `json:"shell,omitempty"`
	Argv    []string      `json:"argv,omitempty"`
	Timeout time.Duration `json:"timeout,omitempty"`
}

// IsSet reports whether there is anything to run.
func (c Command) IsSet() bool { return c.Shell != "" || len(c.Argv) > 0 }
