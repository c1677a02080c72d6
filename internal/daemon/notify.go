package daemon

import (
	"cmp"

	"baton/hooks"
	"baton/internal/core"
	"baton/internal/guard"
	"baton/internal/record"
)

// notifyDriver follows the node's state for hooks.notify, even while that is not set, since a reload may set it.
type notifyDriver struct {
	state hooks.State // empty until it is known
	why   string      // of a change of role in the current step
}

// stateOf returns was while the node is between two states.
func stateOf(l *core.Local, was hooks.State) hooks.State {
	m := &l.Member
	unknown := m.Active == record.Starting || m.Obstacle == record.LinkDown && m.Trouble == ""
	switch {
	case l.Role == core.RoleActive:
		return hooks.StateActive
	case l.Role == core.RoleDemoting:
		return was
	case m.Obstacle == record.Leaving:
		return hooks.StateStopped
	case unknown && was != hooks.StateActive:
		return was
	case m.Active != record.Fit, m.Obstacle == record.LinkDown, m.Obstacle == record.HostNotReady, l.Undemoted:
		return hooks.StateUnfit
	}
	return hooks.StateStandby
}

// followState comes after a step's orders, so that the address is as the state says.
func (s *Service) followState() {
	n, l := &s.notify, &s.local // only this queue writes local
	was, why := n.state, n.why
	if n.state, n.why = stateOf(l, was), ""; n.state == was || !s.notifyCommand().IsSet() {
		return
	}
	o := core.RunHook{Hook: guard.Notify, Role: l.Role, Term: l.Term, Reason: why}
	switch n.state {
	case hooks.StateActive:
	case hooks.StateStandby:
		o.Reason = cmp.Or(why, "the node is fit")
	case hooks.StateUnfit:
		o.Reason = cmp.Or(l.Member.HealthDetail, l.Member.Trouble, why)
	case hooks.StateStopped:
		o.Reason = "baton is stopping"
	}
	if l.Records != nil && l.Records.Term != nil {
		o.Previous = l.Records.Term.Story.Previous
		if t := l.Records.Term; t.IsHeld() && (t.Holder.Node != s.cfg.Node || l.Role == core.RoleActive) {
			o.Active = t.Holder.Node
		}
	}
	c := s.hookContext(o)
	c.State = n.state
	s.hooks.guard.Notify(c)
}

// notifyCommand is unset on a witness, which shares the group's file and runs none of its commands.
func (s *Service) notifyCommand() hooks.Command {
	if s.cfg.WitnessOnly {
		return hooks.Command{}
	}
	return s.cfg.Hooks.Notify
}
