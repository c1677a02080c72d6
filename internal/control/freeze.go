package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"baton/internal/control/follow"
	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
)

var errCannotFreeze = errors.New("cannot freeze its term")

func setPaused(on bool) decision {
	return func(s *record.Snapshot) (*record.Change, error) { return core.SetPaused(s, on), nil }
}

// Pause freezes the group: no hook runs and nothing fails over. It is withdrawn if it fails or times out.
type Pause struct{}

func (Pause) run(ctx context.Context, g *Group, s *record.Snapshot) (Result, error) {
	return g.freeze(ctx, s, order{ask: setPaused(true), judge: paused}, setPaused(false), "baton resume")
}

// Resume thaws a paused group. It stands if it times out.
type Resume struct{}

func (Resume) run(ctx context.Context, g *Group, s *record.Snapshot) (Result, error) {
	return g.carryOut(ctx, s, order{ask: setPaused(false), judge: resumed})
}

// freeze takes its request back if that fails. Left standing, it would switch failover off for an operator who was told that it had not worked.
// undoCommand is what an operator types for undo.
func (g *Group) freeze(ctx context.Context, s *record.Snapshot, o order, undo decision, undoCommand string) (Result, error) {
	ask, wrote := o.ask, false
	o.ask = func(s *record.Snapshot) (*record.Change, error) {
		change, err := ask(s)
		wrote = wrote || change != nil
		return change, err
	}
	o.giveUp = func() error {
		if !wrote {
			return fmt.Errorf("the request was there before this command, so it stands: nothing fails over until `%s`", undoCommand)
		}
		return g.withdrawFreeze(ctx, undo, undoCommand)
	}
	return g.carryOut(ctx, s, o)
}

// withdrawFreeze returns what became of the request.
func (g *Group) withdrawFreeze(ctx context.Context, undo decision, undoCommand string) error {
	s, err := g.withdraw(ctx, undo)
	if err != nil {
		return fmt.Errorf("the request could not be withdrawn, so nothing fails over until `%s`: %w", undoCommand, err)
	}
	if s.Control.Freezes() {
		return errors.New("the request is withdrawn, but an earlier one still keeps the group frozen; see `baton status`")
	}
	// The holder may have marked its term frozen already. And its refusal must be gone, or it would fail the next try too.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), EtcdTimeout)
	defer cancel()
	_ = follow.Each(ctx, g.Store, func(next *record.Snapshot, _ error) (bool, error) { // the last records stand
		s = cmp.Or(next, s)
		return thawing(s) == "" && whyNotFrozen(s) == "", nil
	})
	if wait := thawing(s); wait != "" {
		return errors.New(Clean("the request is withdrawn, but nothing fails over yet: " + wait))
	}
	return errors.New(Clean("the request is withdrawn. " + whereabouts(s)))
}

// whyNotFrozen returns the holder's reason, or "".
func whyNotFrozen(s *record.Snapshot) string {
	if !s.Term.IsHeld() {
		return ""
	}
	if m := s.Member(s.Term.Holder.Node); m != nil {
		return m.CannotFreeze
	}
	return ""
}

func paused(s *record.Snapshot) verdict {
	if !s.Control.Paused {
		return failed("somebody has resumed the group meanwhile")
	}
	return frozen(s, "the group is paused", "baton resume")
}

// frozen is done only once the holder says that its service would outlive its
// baton, because the operator's next step may be to kill that.
func frozen(s *record.Snapshot, result, undo string) verdict {
	t := s.Term
	if !t.IsHeld() {
		return done("%s. Nobody is active, and nobody takes over until `%s`.", result, undo)
	}
	switch m := s.Member(t.Holder.Node); {
	case whyNotFrozen(s) != "":
		return verdict{failed: Error{Failed, fmt.Errorf("%s %w: %s. Do not stop baton there; mend that, and try again", Clean(t.Holder.Node), errCannotFreeze, Clean(whyNotFrozen(s)))}}
	case t.Frozen && m != nil && m.Frozen:
		return done("%s. %s keeps the role (term %d), and nothing fails over until `%s`.", result, m.Node, t.Number, undo)
	case status.Serves(s) == "":
		return waiting("%s", status.Blocked(s))
	case m == nil:
		return waiting("no baton is running on %s to confirm that the role is frozen; start `baton run` there", t.Holder.Node)
	}
	return waiting("%s has yet to freeze its term, which it does once no hook is running%s; do not stop baton there", t.Holder.Node, busyWith(s, t.Holder.Node))
}

func resumed(s *record.Snapshot) verdict {
	switch {
	case s.Control.Paused:
		return failed("somebody has paused the group again meanwhile")
	case s.Control.Freezes():
		return done("the group is resumed, but the service is set to ignored, so it stays frozen until `baton set started`")
	case thawing(s) != "":
		return waiting("%s", thawing(s))
	}
	return done("the group is resumed. %s", whereabouts(s))
}

// thawing returns what a frozen term waits for, or "" if the term is not frozen.
func thawing(s *record.Snapshot) string {
	if !s.Term.IsHeld() {
		return ""
	}
	node := s.Term.Holder.Node
	switch m := s.Member(node); {
	case s.Term.Frozen && m == nil:
		return "the role is frozen on " + node + ", where no baton is running. Start `baton run` there. " + status.FenceAdvice(node)
	case s.Term.Frozen || m != nil && m.Frozen:
		return node + " has yet to thaw its term" + busyWith(s, node)
	}
	return ""
}
