// An operator's request is a compare-and-swap on the records that it was decided
// from, so a refusal cannot be outrun by a change in between.
//
// A request only asks. The nodes carry it out by their usual rules. The one
// exception is the word that a node is off, which baton must take on trust.

package core

import (
	"errors"
	"slices"

	"baton/internal/record"
)

// ConfirmOff returns the change by which an operator declares a node off: its term,
// if it holds one, ends, and it is proven stopped. It is nil if nothing waits for that node.
func ConfirmOff(s *record.Snapshot, node string) *record.Change {
	holds := s.Term.IsHeld() && s.Term.Holder.Node == node
	if !holds && s.Term.Suspect(node) == nil {
		return nil
	}
	change := &record.Change{IfTermRev: s.TermRev, Term: s.Term.Next()}
	change.Term.Recovered = s.Term.Recovered // the word on one node says nothing of a later holder
	if holds {
		change.Term.End("an operator confirmed that " + node + " is off")
		change.Lock = record.DropLock
	}
	change.Term.Clear(node)
	return change
}

// Reasons why a request is refused.
var (
	ErrInError     = errors.New("the service is in the error state")
	ErrFrozen      = errors.New("the service is paused or ignored")
	ErrNotStarted  = errors.New("the service is not started")
	ErrTakingOver  = errors.New("a takeover or another move is under way")
	ErrNoSuccessor = errors.New("no other node can take the role")
	ErrNotRunning  = errors.New("baton is not running there")
	ErrStillAlive  = errors.New("baton is still running there")
	ErrUnproven    = errors.New("it is not proven stopped")
	ErrOnlyInSync  = errors.New("it is the only node in sync")
)

// RefusedError says that the target of a move cannot take the role.
type RefusedError struct{ Obstacle record.Obstacle }

func (e RefusedError) Error() string { return string(e.Obstacle) }

// request begins a change that holds only on the records that it was decided from.
func request(s *record.Snapshot) *record.Change {
	return &record.Change{IfTermRev: s.TermRev, OnControl: true, IfControlRev: s.ControlRev}
}

func withControl(s *record.Snapshot, edit func(*record.Control)) *record.Change {
	change, control := request(s), s.Control
	control.Format, control.Maintenance = record.Format, slices.Clone(control.Maintenance)
	edit(&control)
	change.Control = &control
	return change
}

// Switchover returns the change that moves the role to a node, or to the best
// one if to is empty. It is nil, with no error, if that node is active already.
func Switchover(s *record.Snapshot, to string, force bool) (*record.Change, error) {
	t := s.Term
	frozen := t.IsHeld() && t.Frozen
	takingOver := t.IsHeld() && s.Active() == ""
	moving := t.IsHeld() && t.Move.To != ""
	switch {
	case to != "" && to == s.Active():
		return nil, nil
	case s.State() == record.Error:
		return nil, ErrInError
	case s.Control.Freezes() || frozen:
		return nil, ErrFrozen
	case s.Control.Stops():
		return nil, ErrNotStarted
	case t == nil || takingOver || moving:
		return nil, ErrTakingOver
	}
	target := s.Member(to)
	if to == "" {
		target = Successor(s, false)
		if target == nil && force {
			target = Successor(s, true)
		}
		if target == nil {
			return nil, ErrNoSuccessor
		}
	}
	if target == nil {
		return nil, ErrNotRunning
	}
	if obstacle := Refusal(s, target, force); obstacle != "" {
		return nil, RefusedError{obstacle}
	}
	change := request(s)
	change.Term = t.Amend()
	change.Term.Move, change.Term.Home = record.Move{To: target.Node, Force: force, Why: "an operator asked for it"}, ""
	return change, nil
}

// Demand returns the change by which a client asks for a service that waits for
// that, or nil. It only makes a standby eligible: every safety wait follows as usual.
func Demand(s *record.Snapshot) *record.Change {
	waits := func(m record.Member) bool { return m.Takeover == record.TakeoverOnDemand }
	if !AwaitsDemand(s) || !slices.ContainsFunc(s.Members, waits) {
		return nil
	}
	change := &record.Change{IfTermRev: s.TermRev, Term: s.Term.Amend()}
	change.Term.Demanded = true
	return change
}

// CancelMove returns the change that withdraws the move asked of a term, or nil if there is none.
func CancelMove(s *record.Snapshot, term uint64) *record.Change {
	if s.Term == nil || s.Term.Number != term || s.Term.Move.To == "" {
		return nil
	}
	change := request(s)
	change.Term = s.Term.Amend()
	change.Term.Move = record.Move{}
	return change
}

// SetState returns the change to a requested state, or nil if it is in force. Only Disabled clears an error.
func SetState(s *record.Snapshot, state record.State) (*record.Change, error) {
	switch {
	case s.State() == state:
		return nil, nil
	case s.State() == record.Error && state != record.Disabled:
		return nil, ErrInError
	}
	change := withControl(s, func(c *record.Control) { c.State = state })
	if s.State() == record.Error {
		change.Term = s.Term.Amend()
		change.Term.Error, change.Term.NoRoom, change.Term.Failures = "", false, 0
	}
	return change, nil
}

// SetPaused returns the change that pauses or resumes the group, or nil if that is in force.
func SetPaused(s *record.Snapshot, paused bool) *record.Change {
	if s.Control.Paused == paused {
		return nil
	}
	return withControl(s, func(c *record.Control) { c.Paused = paused })
}

// SetMaintenance returns the change that starts or ends a node's maintenance, or
// nil if that is in force. It refuses to drain an active node that nobody can relieve.
func SetMaintenance(s *record.Snapshot, node string, on bool) (*record.Change, error) {
	switch {
	case s.Control.Drains(node) == on:
		return nil, nil
	case on && s.Active() == node && s.Term.Frozen:
		return nil, ErrFrozen
	case on && s.Active() == node && Relief(s) == nil:
		return nil, ErrNoSuccessor
	}
	return withControl(s, func(c *record.Control) {
		c.Maintenance = without(c.Maintenance, node)
		if on {
			c.Maintenance = append(c.Maintenance, node)
			slices.Sort(c.Maintenance)
		}
	}), nil
}

// Forget returns the change that removes a dead node from the records, or nil if they do not name it.
func Forget(s *record.Snapshot, node string) (*record.Change, error) {
	t := s.Term
	switch {
	case s.Member(node) != nil:
		return nil, ErrStillAlive
	case t.IsHeld() && t.Holder.Node == node, t.Suspect(node) != nil:
		return nil, ErrUnproven
	case t != nil && slices.Equal(t.InSync, []string{node}):
		return nil, ErrOnlyInSync
	}
	// A running term's in-sync set is its holder's business, and loses a dead node by itself.
	inSync := t != nil && !t.IsHeld() && slices.Contains(t.InSync, node)
	home := t != nil && t.Home == node
	if !inSync && !home && !s.Control.Drains(node) {
		return nil, nil
	}
	change := withControl(s, func(c *record.Control) { c.Maintenance = without(c.Maintenance, node) })
	if inSync || home {
		change.Term = t.Amend()
	}
	if inSync {
		change.Term.InSync = without(change.Term.InSync, node)
	}
	if home {
		change.Term.Home = ""
	}
	return change, nil
}

func without(names []string, node string) []string {
	return slices.DeleteFunc(names, func(name string) bool { return name == node })
}
