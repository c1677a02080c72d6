package control

import (
	"context"
	"slices"
	"time"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
)

// Maintenance drains a node and keeps the role off it, or ends that. It stands if it times out.
type Maintenance struct {
	Node string
	On   bool
}

func (r Maintenance) run(ctx context.Context, g *Group, s *record.Snapshot) (Result, error) {
	if !slices.Contains(knownNodes(s), r.Node) {
		return Result{}, unknownNode(s, r.Node)
	}
	ask := func(s *record.Snapshot) (*record.Change, error) { return core.SetMaintenance(s, r.Node, r.On) }
	s = g.letCatchUp(ctx, s, ask)
	d := drain{node: r.Node, began: time.Now(), follow: func(s *record.Snapshot) move { return g.followMove(ctx, s, r.Node) }}
	judge := d.returned
	if r.On {
		judge = d.drained
	}
	return g.carryOut(ctx, s, order{node: r.Node, ask: ask, judge: judge})
}

// drain follows a node into maintenance or out of it.
type drain struct {
	node   string
	began  time.Time
	moving bool // the role was seen to be on its way
	follow func(*record.Snapshot) move
	back   move // the role's way home
}

func (d *drain) drained(s *record.Snapshot) verdict {
	d.moving = d.moving || holds(s, d.node)
	switch suspect := s.Term.Suspect(d.node); {
	case !s.Control.Drains(d.node):
		return failed("somebody has ended the maintenance of %s meanwhile", d.node)
	case s.Active() == d.node && s.Term.Frozen:
		return waiting("%s", reason(s, d.node, core.ErrFrozen))
	case s.Active() == d.node && s.Term.Move.To != "":
		return waiting("%s is demoting, to hand over to %s", d.node, s.Term.Move.To)
	case s.Active() == d.node && core.Relief(s) == nil:
		return waiting("%s serves on, because %s", d.node, noSuccessor(s))
	case s.Active() == d.node:
		return waiting("%s is to hand over%s", d.node, busyWith(s, d.node))
	case d.moving && s.State() == record.Error:
		return failed("%s is in maintenance. %s", d.node, whereabouts(s))
	case holds(s, d.node), d.moving && s.Active() == "" && status.Held(s) == "":
		return waiting("%s", status.Blocked(s))
	case suspect != nil && suspect.DemotionFailed:
		return failed("%s is in maintenance, but %s %s", d.node, status.NotStopped(s, *suspect), whereabouts(s))
	}
	return done("%s is in maintenance. %s", d.node, whereabouts(s))
}

func (d *drain) returned(s *record.Snapshot) verdict {
	over := d.node + " is out of maintenance"
	t, member := s.Term, s.Member(d.node)
	due := t != nil && (t.Home == d.node || d.moving && t.Heir() == d.node)
	if t != nil && d.moving {
		d.back.note(t)
	}
	switch {
	case s.Control.Drains(d.node):
		return failed("somebody has put %s in maintenance again meanwhile", d.node)
	case s.Active() == d.node && d.moving:
		return done("%s, and has the role back (term %d)", over, t.Number)
	case d.moving && s.Active() == "" && status.Held(s) == "":
		return waiting("%s", status.Blocked(s))
	case d.moving && !due && t != nil:
		return failed("%s, but has not got the role back: %s. %s", over, d.back.failure(s), whereabouts(s))
	case !due && s.Active() != "" && s.Active() != d.node:
		return done("%s. The role stays on %s.", over, s.Active())
	case !due || s.Active() == "" || s.Active() == d.node:
		return done("%s. %s", over, whereabouts(s))
	case t.Frozen || s.Control.Freezes():
		return done("%s. The role goes back to it once the group is no longer frozen.", over)
	case member == nil:
		return done("%s. The role goes back to it once baton runs there, and it is fit and in sync.", over)
	}
	if obstacle := core.Refusal(s, member, false); obstacle != "" && (!catchingUp(s, member) || time.Since(d.began) > catchUp) {
		return done("%s. The role goes back to it once it is fit and in sync; now it %s.", over, status.Hindrance(s, member, obstacle))
	}
	if !d.moving {
		d.moving, d.back = true, d.follow(s)
	}
	return waiting("the role is going back from %s to %s", s.Active(), d.node)
}
