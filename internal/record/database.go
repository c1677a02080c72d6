package record

import (
	"math/bits"
	"strings"
)

// Database is what a node says of its PostgreSQL server. It is only shown, and waited for by commands: no election reads it.
type Database struct {
	// Driven: the node runs the driver.
	Driven bool `json:"driven,omitempty"`
	// Run tells one start of the server from the next. It is empty unless the server answers.
	Run      string `json:"run,omitempty"`
	Primary  bool   `json:"primary,omitempty"`
	Timeline uint32 `json:"timeline,omitempty"`
	// Streaming: a standby hears from a primary. Lag is then how many bytes it has yet to apply.
	Streaming bool   `json:"streaming,omitempty"`
	Lag       uint64 `json:"lag,omitempty"`
	// Synchronous are the standbys that a primary sends to, and that its commits wait for.
	Synchronous Words `json:"synchronous,omitempty"`
	// PendingRestart are the settings that wait for a restart.
	PendingRestart Words `json:"pending_restart,omitempty"`
	// Loaded is the Orders.SettingsID that the server has read.
	Loaded Instance `json:"loaded,omitempty"`
	// Condemned: it has been told to copy the database afresh, and has yet to finish.
	Condemned bool `json:"condemned,omitempty"`
	// Copies counts the fresh copies that this instance of baton has finished.
	Copies int `json:"copies,omitempty"`
	// Restarted is the last RestartServer order that this instance has carried out, once the new server answers.
	Restarted Instance `json:"restarted,omitempty"`
	// Stalled is why a primary's commits get nowhere, or "".
	Stalled string `json:"stalled,omitempty"`
	// Task is "copying" or "rewinding". Percent is how much of a copy is done, as far as that is known.
	Task    string `json:"task,omitempty"`
	Percent int    `json:"percent,omitempty"`
}

// Rounded leaves out what would tick: the lag goes down to 0, 1 MiB, 2 MiB, 4 MiB and so on, and a copy goes in tenths.
func (d Database) Rounded() Database {
	if d.Lag < 1<<20 {
		d.Lag = 0
	} else {
		d.Lag = 1 << (bits.Len64(d.Lag) - 1)
	}
	d.Percent -= d.Percent % 10
	return d
}

// Words are names with no space in them. They are text so that members can be compared.
type Words string

// JoinWords undoes List.
func JoinWords(names []string) Words { return Words(strings.Join(names, " ")) }

// List returns the names, and never nil.
func (w Words) List() []string { return append([]string{}, strings.Fields(string(w))...) }

// Orders are what operators have asked of a group's PostgreSQL servers. They have no lease.
type Orders struct {
	Format int `json:"format"`
	// Settings are for every server. SettingsID is the order that last changed them.
	// Without one, nothing is known of them, and each node keeps those that it has.
	Settings   map[string]string `json:"settings,omitempty"`
	SettingsID Instance          `json:"settings_id,omitempty"`
	// Latest is the one order that may be open.
	Latest Order `json:"latest,omitzero"`

	Rev int64 `json:"-"` // the key's revision
}

// Action is what an Order asks for.
type Action string

const (
	// ChangeSettings has the node try the changes, and put them into Orders.Settings if they are good.
	ChangeSettings Action = "set"
	// TellLimits asks for Order.Running and Order.Wanted.
	TellLimits    Action = "limits"
	RestartServer Action = "restart"
	CopyAfresh    Action = "reinit"
)

// Order is for one instance of baton, which answers before it acts. So none is carried out twice.
type Order struct {
	ID     Instance          `json:"id"`
	To     Instance          `json:"to"`
	Action Action            `json:"action"`
	Set    map[string]string `json:"set,omitempty"`
	Reset  []string          `json:"reset,omitempty"`

	Answered bool   `json:"answered,omitempty"`
	Refusal  string `json:"refusal,omitempty"`
	// Reports: the node will name the order in Database.Restarted, which an earlier release does not.
	Reports bool `json:"reports,omitempty"`
	// Running and Wanted are the settings that standbys must match: those in force, and those in the files.
	Running map[string]int `json:"running,omitempty"`
	Wanted  map[string]int `json:"wanted,omitempty"`
}

// IsOpen reports whether the order waits for its answer.
func (o *Order) IsOpen() bool { return o.Action != "" && !o.Answered }
