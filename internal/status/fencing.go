package status

import (
	"fmt"
	"strings"

	"baton/internal/record"
)

// FenceMethod is how a successor learns that a failed node's service has stopped.
type FenceMethod string

// The methods, strongest first. With FenceNone there is no service to stop, and the address is probed for.
const (
	FenceAgent    FenceMethod = "agent"
	FenceHook     FenceMethod = "hook"
	FenceWatchdog FenceMethod = "watchdog"
	FenceGate     FenceMethod = "gate"
	FenceWait     FenceMethod = "wait"
	FenceNone     FenceMethod = "none"
)

// Fencing is how a node would be fenced if it failed while active. Where its successors differ, it is the weakest way.
type Fencing struct {
	// Method is empty for a node that is never active.
	Method FenceMethod `json:"method"`
	// Proof: the node is then proven stopped, and not only presumed so.
	Proof bool   `json:"proof"`
	Text  string `json:"text"`
}

// fencingOf follows the order of core's proveStopped.
func fencingOf(s *record.Snapshot, m *record.Member) Fencing {
	if m.WitnessOnly || m.Instance == 0 {
		return Fencing{}
	}
	own := m.Fencing
	if t := s.Term; t.IsHeld() && !t.Frozen && t.Holder.Instance == m.Instance {
		own = t.Fencing
	}
	others, canFence, agents := 0, 0, 0
	for i := range s.Members {
		if other := &s.Members[i]; other.Node != m.Node && !other.WitnessOnly {
			others++
			canFence += count(other.CanFence)
			agents += count(other.FenceAgents)
		}
	}
	if others == 0 { // its successor is likely to have its settings
		others, canFence, agents = 1, count(m.CanFence), count(m.FenceAgents)
	}
	switch {
	case agents == others:
		return Fencing{FenceAgent, true, "powered off by a fence agent"}
	case canFence == others:
		return Fencing{FenceHook, true, "stopped by trigger_fence"}
	case own.Watchdog > 0:
		return Fencing{FenceWatchdog, true, fmt.Sprintf("reset by its watchdog within %v", own.Watchdog)}
	case own.Gate:
		return Fencing{FenceGate, false, "shut off from clients by its gate"}
	case own.Wait > 0:
		return Fencing{FenceWait, false, fmt.Sprintf("presumed stopped after %v (fence.wait)", own.Wait)}
	}
	return Fencing{FenceNone, false, "not fenced, since it has nothing to demote"}
}

func count(b bool) int {
	if b {
		return 1
	}
	return 0
}

func (r Report) fencingText() string {
	var ways tally
	for _, m := range r.Members {
		if m.Fencing.Method != "" && m.Fencing.Method != FenceNone {
			ways.add(m.Fencing.Text, m.Node)
		}
	}
	if len(ways.texts) == 0 {
		return ""
	}
	return "Fencing of " + strings.Join(ways.entries(), "; of ") + "."
}
