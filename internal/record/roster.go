package record

import (
	"slices"
	"time"
)

// RosterEntry says that a node belongs to the group. It has no lease, so it is what is left of
// a node that has lost power. It is only shown: no election reads it.
type RosterEntry struct {
	Format   int      `json:"format"`
	Instance Instance `json:"instance,omitempty"`
	// DownSince is by the wall clock of whoever noticed. It is zero until somebody has.
	DownSince time.Time `json:"down_since,omitzero"`
	// OrEarlier: nobody was watching when the node went, as after a power cut of all hosts.
	OrEarlier bool `json:"or_earlier,omitempty"`
	// Exited: the node took its member key away itself. Otherwise its lease ran out.
	Exited bool `json:"exited,omitempty"`

	Node string `json:"-"`
	Rev  int64  `json:"-"` // the key's revision
}

// Absence returns the node's entry in Absent, or nil.
func (s *Snapshot) Absence(node string) *RosterEntry {
	for i := range s.Absent {
		if s.Absent[i].Node == node {
			return &s.Absent[i]
		}
	}
	return nil
}

// Nodes returns, sorted, the nodes that the group counts on, running or not. An older
// release keeps no roster, so its nodes are known only while the other records name them.
func (s *Snapshot) Nodes() []string {
	names := slices.Clone(s.Control.Maintenance)
	for i := range s.Members {
		names = append(names, s.Members[i].Node)
	}
	for _, entry := range s.Absent {
		names = append(names, entry.Node)
	}
	if t := s.Term; t != nil {
		names = append(names, t.InSync...)
		if t.IsHeld() {
			names = append(names, t.Holder.Node)
		}
		for _, suspect := range slices.Concat(t.Unproven, t.Presumed) {
			names = append(names, suspect.Node)
		}
		if t.Home != "" {
			names = append(names, t.Home)
		}
		for _, w := range t.Witnesses {
			names = append(names, w.Node)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
