package core

import "baton/internal/record"

// Vouch returns the change by which an operator declares a node off: its term,
// if it holds one, ends, and it is proven stopped. It is nil if nothing waits for that node.
func Vouch(s *record.Snapshot, node string) *record.Change {
	holds := s.Term.IsHeld() && s.Term.Holder.Node == node
	if !holds && s.Term.Suspect(node) == nil {
		return nil
	}
	change := &record.Change{IfTermRev: s.TermRev, Term: s.Term.Next()}
	if holds {
		change.Term.End("an operator confirmed that " + node + " is off")
		change.Lock = record.DropLock
	}
	change.Term.Clear(node)
	return change
}
