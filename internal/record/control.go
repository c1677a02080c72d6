package record

import "slices"

// State is what the operator wants of the service, or Error.
type State string

const (
	Started State = "started"
	// Stopped: nobody is active, but a node that failed is still fenced.
	Stopped State = "stopped"
	// Disabled: nobody is active, and nothing is done about failed nodes.
	Disabled State = "disabled"
	// Ignored: baton leaves the service and the address as they are.
	Ignored State = "ignored"
	// Error is never asked for: see Term.Error.
	Error State = "error"
)

// Control holds the operator's standing requests. It has no lease, so they last across reboots.
type Control struct {
	Format      int      `json:"format"`
	State       State    `json:"state,omitempty"` // empty is Started
	Paused      bool     `json:"paused,omitempty"`
	Maintenance []string `json:"maintenance,omitempty"` // sorted
}

// Freezes reports whether the holder should freeze its term, and nobody start one.
func (c *Control) Freezes() bool { return c.Paused || c.State == Ignored }

// Stops reports whether nobody should be active.
func (c *Control) Stops() bool { return c.State == Stopped || c.State == Disabled }

// Drains reports whether node is in maintenance.
func (c *Control) Drains(node string) bool { return slices.Contains(c.Maintenance, node) }

// State returns the service's state.
func (s *Snapshot) State() State {
	switch {
	case s.Term != nil && s.Term.Error != "":
		return Error
	case s.Control.State == "":
		return Started
	}
	return s.Control.State
}

// Move names who should hold the next term. In a running term it asks the holder
// to hand over; in a finished one it decides the election. It ends with the next term.
type Move struct {
	To    string `json:"to"`
	Force bool   `json:"force,omitempty"` // even if it is out of sync
	Why   string `json:"why"`
}

// Position is a node's replication position, taken for the election of one term.
type Position struct {
	Term  uint64 `json:"term"`
	Known bool   `json:"known"` // false if the command failed
	Value Number `json:"value"`
}
