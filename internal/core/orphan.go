// When the supervisor dies, its guard writes the end of the term, so that nobody need wait for a timeout.
//
// It does so only once the address is off, and calls the node stopped only on proof.

package core

import "baton/internal/record"

// Outcome is what a guard knows of the service after its supervisor has died.
type Outcome struct {
	MayBeActive bool // it may still be active
	Demoted     bool // a demotion succeeded, which covers earlier instances too
	Failed      bool // a demotion failed
	Frozen      bool // it was left as it is, for the next instance
	GateShut    bool // the kernel has confirmed that
}

// AfterSupervisorDeath returns the next change that a guard makes for its dead supervisor,
// once the address is off, or nil if the record is already true.
func AfterSupervisorDeath(s *record.Snapshot, dead record.Peer, o Outcome) *record.Change {
	if s.Term == nil || o.Frozen {
		return nil
	}
	const why = "its supervisor died"
	// That the guard knows of no promotion is no proof where the record knows of one.
	// An entry on the fencing list may stand for the node's earlier instances too.
	demoted := !o.MayBeActive && o.Demoted
	neverServed := !o.MayBeActive && !s.Term.Story.Served
	next := s.Term.Next()
	change := &record.Change{IfTermRev: s.TermRev, Term: next}
	if s.Term.IsHeld() && s.Term.Holder == dead {
		change.Lock = record.DropLock
		if demoted || neverServed {
			next.Release(why)
			recordFreed(next, s.Term.Addresses, s.Members)
		} else {
			next.Fencing.Gate = next.Fencing.Gate && o.GateShut
			next.End(why)
		}
	}
	me := next.Suspect(dead.Node)
	own := me != nil && me.Instance == dead.Instance
	// Holding the term showed that no namesake was alive, so the demotion covers the node's earlier instances.
	covered := me != nil && change.Lock == record.DropLock
	speaksFor := own || covered
	switch {
	case speaksFor && demoted:
		next.Clear(dead.Node)
	case own && (o.Failed && !me.DemotionFailed || o.MayBeActive && !o.GateShut && me.Fencing.Gate):
		failed := *me
		failed.DemotionFailed, failed.Fencing.Gate = o.Failed, o.GateShut
		next.AddSuspect(failed)
	case change.Lock != record.DropLock:
		return nil
	}
	return change
}
