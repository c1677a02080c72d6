// Package hooks runs a command with a timeout, and leaves none of its processes running if it fails.
//
// [Run] starts the command in a process group of its own. If it fails, or its time is up, Run kills
// it with all its descendants, even those that have left the group or lost their parent. If it
// succeeds, the daemons that it started live on. [Environ] gives it the variables of a baton hook.
//
// The package needs Linux, /bin/sh and /proc, and no privileges but those for Command.User. A command inherits
// none of this process's descriptors or ignored signals. To that end Run has this process catch and
// discard the signals that it ignores.
package hooks

import "time"

// Command is a shell string or an argument list. At most one of the two is set.
type Command struct {
	// Shell is run by /bin/sh.
	Shell string `json:"shell,omitempty"`
	// Argv is a program and its arguments, in which nothing is expanded.
	// The program is looked up in the command's own PATH.
	Argv []string `json:"argv,omitempty"`
	// Timeout limits the run, its start included. Zero is no limit.
	Timeout time.Duration `json:"timeout,omitempty"`
	// User is the name or number of the user that it runs as; empty means this process's. The command gets
	// that user's groups, HOME, USER and LOGNAME, and inherits no capabilities. Another user than this
	// process's takes CAP_SETUID, CAP_SETGID and CAP_KILL.
	User string `json:"user,omitempty"`
}

// IsSet reports whether there is anything to run.
func (c Command) IsSet() bool { return c.Shell != "" || len(c.Argv) > 0 }
