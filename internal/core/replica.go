// A service that can report on its own replication is believed over the record.
//
// The holder counts only the standbys that its service sees keeping up, and has them
// all earn their place again if the service has left the mode that was set. A copy
// that may have been put back to an older state, as from a snapshot of its disk, is
// promoted only once it is seen to reach as far as the other copies in sync.

package core

import (
	"slices"

	"baton/internal/record"
)

// StandbysSeen names the standbys that the active service sees keeping up. The others have had their time.
type StandbysSeen struct{ Keeping []string }

// ModeLost says that the active service may have told a client of a write that a standby in sync lacks.
type ModeLost struct{ Why string }

// CopyChanged is what the node knows of its own copy of the data.
type CopyChanged struct{ Copy record.Copy }

type replica struct {
	copy    record.Copy
	keeping []string
	seen    bool // since the promotion
}

func (e CopyChanged) apply(n *Node) { n.replica.copy = e.Copy }

func (e StandbysSeen) apply(n *Node) {
	r := &n.replica
	if n.tenure == nil || r.seen && slices.Equal(r.keeping, e.Keeping) {
		return
	}
	r.keeping, r.seen = e.Keeping, true
	n.readSoon() // only a snapshot changes the count
}

// mayCount reports whether a standby that is fit by its own account may join the count.
func (n *Node) mayCount(m *record.Member) bool {
	return !m.Async && (!n.cfg.SeesStandbys || slices.Contains(n.replica.keeping, m.Node))
}

// hasStalled reports whether a counted standby goes without cluster_deadman, since writes are waiting for it.
func (n *Node) hasStalled(node string) bool {
	return n.replica.seen && !slices.Contains(n.replica.keeping, node) && n.health(AsActive) == record.Fit
}

func (e ModeLost) apply(n *Node) {
	t := n.tenure
	if t == nil || t.phase != serving {
		return
	}
	if hook := n.service.running.Hook; hook == BecomeClustered || hook == BecomeDeclustered {
		n.killHook() // its success would vouch for what it saw before the loss
	}
	if t.mode.earnedBy != "" {
		n.warn("the standbys must earn their place in the in-sync set again: " + e.Why)
	}
	t.mode.lostOnce = true
	t.mode.forfeit()
}

// uncompared reports whether m's copy is in doubt, and has yet to be shown as good as the others in sync.
func uncompared(s *record.Snapshot, m *record.Member) bool {
	if !m.Copy.InDoubt || s.Term != nil && slices.Equal(s.Term.InSync, []string{m.Node}) {
		return false
	}
	measured := func(c record.Copy) bool { return c.Term == electing(s) && c.Origin == m.Copy.Origin }
	compared := s.Term == nil || len(s.Term.InSync) == 0 // nobody has served, so nobody need be waited for
	for i := range s.Members {
		other := &s.Members[i]
		if other.Node == m.Node || other.Async || !s.Term.IsInSync(other.Node) {
			continue
		}
		// One that is still recovering may be the only one that was not put back.
		if hasServed := s.Term != nil && len(s.Term.InSync) > 0; hasServed && other.Copy.InDoubt && other.Copy.Term != electing(s) {
			return true
		}
		if !measured(other.Copy) {
			continue
		}
		if !measured(m.Copy) || m.Copy.Extent.Compare(other.Copy.Extent) < 0 {
			return true
		}
		compared = true
	}
	return !compared
}
