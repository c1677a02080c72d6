package control

import (
	"context"
	"slices"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
)

// SetState sets the requested state of the service. It stands if it times out,
// except that record.Ignored is withdrawn as a Pause is.
type SetState struct{ State record.State }

func (r SetState) run(ctx context.Context, g *Group, s *record.Snapshot) (Result, error) {
	want, before := wish{state: r.State, wasActive: s.Active()}, s.State()
	ask := func(s *record.Snapshot) (*record.Change, error) { return core.SetState(s, r.State) }
	switch r.State {
	case record.Started, record.Stopped, record.Disabled:
		return g.carryOut(ctx, s, order{ask: ask, judge: want.judge})
	case record.Ignored:
		undo := func(s *record.Snapshot) (*record.Change, error) {
			if s.State() != record.Ignored { // somebody has set another meanwhile
				return nil, nil
			}
			return core.SetState(s, before)
		}
		return g.freeze(ctx, s, order{ask: ask, judge: want.judge}, undo, "baton set started")
	}
	return Result{}, refusedf("%.80q is not one of started, stopped, disabled, ignored", r.State)
}

// wish follows the group to a requested state.
type wish struct {
	state     record.State
	wasActive string
}

func (w wish) judge(s *record.Snapshot) verdict {
	result := "the service is " + string(w.state)
	switch {
	case s.State() == record.Error:
		return failed("%s", status.Held(s))
	case s.State() != w.state:
		return failed("somebody has set the service to %s meanwhile", s.State())
	case w.state == record.Ignored:
		return frozen(s, result, "baton set started")
	case s.Control.Paused:
		return done("the service is set to %s, but the group is paused: that takes effect with `baton resume`", w.state)
	case thawing(s) != "":
		return waiting("%s", thawing(s))
	case w.state != record.Started:
		return w.stopped(s, result)
	case status.Serves(s) != "":
		return done("%s. %s", result, whereabouts(s))
	case len(s.Members) == 0:
		return failed("the service is set to started. %s", whereabouts(s))
	}
	return waiting("%s", status.Blocked(s))
}

func (w wish) stopped(s *record.Snapshot, result string) verdict {
	t := s.Term
	switch {
	case s.Active() != "":
		return waiting("%s is demoting", s.Active())
	case t.IsHeld():
		return waiting("%s", status.Blocked(s))
	case t == nil || len(t.Unproven) == 0:
		return done("%s. Nobody is active until `baton set started`.", result)
	}
	doubt := status.NotStopped(s, t.Unproven[0])
	if w.state == record.Stopped {
		for _, m := range s.Members {
			if m.CanFence && m.Obstacle == record.BackingOff && m.Node != t.Unproven[0].Node {
				doubt = m.Node + " " + status.Hindrance(s, &m, m.Obstacle) + ". " + doubt
			}
		}
		return waiting("%s", doubt)
	}
	if slices.ContainsFunc(t.Unproven, func(u record.Suspect) bool { return u.Node == w.wasActive }) {
		return failed("the service is set to disabled, but %s did not stop cleanly: %s. %s", w.wasActive, t.Story.Ended, status.FenceAdvice(w.wasActive))
	}
	return done("%s, and nobody is fenced. %s", result, doubt)
}
