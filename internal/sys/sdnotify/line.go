package sdnotify

import (
	"fmt"

	"baton/internal/status"
)

// Line sums up a node's own report: its role, and who serves or why nobody does.
func Line(r status.Report) string {
	self := r.Local
	if self == nil {
		return r.Service + ": no view of this node"
	}
	line := fmt.Sprintf("%s: %s is %s", r.Service, self.Node, self.Role)
	switch {
	case self.Serving && self.Frozen:
		line += fmt.Sprintf(" (term %d, frozen)", self.Term)
	case self.Serving:
		line += fmt.Sprintf(" (term %d)", self.Term)
	case r.Active != "":
		line += fmt.Sprintf("; %s serves (term %d)", r.Active, r.Term)
	case self.SnapshotAge == nil, self.LastHeard != nil && self.LastHeard.Lost:
		return oneLine(line + "; " + r.Blocked)
	default:
		line += "; nobody serves: " + r.Blocked
	}
	if self.EtcdError != "" {
		line += " [etcd is failing]"
	}
	return oneLine(line)
}
