// An operator who drains a whole host names each service's successor. Left to themselves,
// holders that hand over at the same moment would all choose the same gap.

package core

import (
	"cmp"

	"baton/internal/record"
)

// MayRelieve reports whether m could be the Relief of the running term, if it ranked first.
func MayRelieve(s *record.Snapshot, m *record.Member) bool {
	if m == nil || !s.Term.IsHeld() || m.Node == s.Term.Holder.Node {
		return false
	}
	return Refusal(s, m, false) == "" || Successor(s, false) == nil && Obstacle(s, m) == ""
}

// DrainTo is SetMaintenance, with the move that the holder would plan, but to a given node.
// If that node can no longer take the role, the choice is left to the holder.
func DrainTo(s *record.Snapshot, node, to string) (*record.Change, error) {
	change, err := SetMaintenance(s, node, true)
	if change == nil {
		return nil, err
	}
	handsOver := s.Active() == node && s.Term.Move.To == "" && !s.Control.Freezes() && s.State() == record.Started
	if handsOver && MayRelieve(s, s.Member(to)) {
		change.Term = s.Term.Amend()
		change.Term.Move = record.Move{To: to, Force: !s.Term.IsInSync(to), Why: node + " is in maintenance"}
		change.Term.Home = cmp.Or(s.Term.Home, node)
	}
	return change, nil
}
