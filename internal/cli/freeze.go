package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"baton/internal/control/follow"
	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
)

var errCannotFreeze = errors.New("cannot freeze its term")

// freezeRequest is a pause, or `set ignored`.
type freezeRequest struct {
	ask, undo decision
	judge     func(*record.Snapshot) progress
	// undoCommand is what an operator types for undo.
	undoCommand string
}

func setPaused(on bool) decision {
	return func(s *record.Snapshot) (*record.Change, error) { return core.SetPaused(s, on), nil }
}

func runPause(c *cli.Context, g *group, s *record.Snapshot) error {
	return g.freeze(c, s, freezeRequest{ask: setPaused(true), undo: setPaused(false), judge: paused, undoCommand: "baton resume"})
}

func runIgnore(c *cli.Context, g *group, s *record.Snapshot, judge func(*record.Snapshot) progress) error {
	before := s.State()
	undo := func(s *record.Snapshot) (*record.Change, error) {
		if s.State() != record.Ignored { // somebody has set another meanwhile
			return nil, nil
		}
		return core.SetState(s, before)
	}
	return g.freeze(c, s, freezeRequest{ask: setState(record.Ignored), undo: undo, judge: judge, undoCommand: "baton set started"})
}

// freeze takes its request back if that fails. Left standing, it would switch failover off for an operator who was told that it had not worked.
func (g *group) freeze(c *cli.Context, s *record.Snapshot, r freezeRequest) error {
	wrote := false
	s, err := g.request(c.Context, s, func(s *record.Snapshot) (*record.Change, error) {
		change, err := r.ask(s)
		wrote = wrote || change != nil
		return change, err
	})
	if err != nil {
		return err
	}
	err = g.await(c, s, r.judge)
	switch {
	case !errors.Is(err, errCannotFreeze) && !errors.Is(err, errTimedOut):
		return err
	case !wrote:
		return fmt.Errorf("%w\nthe request was there before this command, so it stands: nothing fails over until `%s`", err, r.undoCommand)
	}
	return errors.Join(err, g.withdrawFreeze(c.Context, r))
}

// withdrawFreeze returns what became of the request.
func (g *group) withdrawFreeze(ctx context.Context, r freezeRequest) error {
	s, err := g.read(ctx)
	if err == nil {
		s, err = g.request(ctx, s, r.undo)
	}
	if err != nil {
		return fmt.Errorf("the request could not be withdrawn, so nothing fails over until `%s`: %w", r.undoCommand, err)
	}
	if s.Control.Freezes() {
		return errors.New("the request is withdrawn, but an earlier one still keeps the group frozen; see `baton status`")
	}
	// The holder may have marked its term frozen already. And its refusal must be gone, or it would fail the next try too.
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	_ = follow.Each(ctx, g.store, func(next *record.Snapshot, err error) (bool, error) { // the last records stand
		if err == nil {
			s = next
		}
		return thawing(s) == "" && whyNotFrozen(s) == "", nil
	})
	if wait := thawing(s); wait != "" {
		return errors.New(clean("the request is withdrawn, but nothing fails over yet: " + wait))
	}
	return errors.New(clean("the request is withdrawn. " + whereabouts(s)))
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

func paused(s *record.Snapshot) progress {
	if !s.Control.Paused {
		return failed("somebody has resumed the group meanwhile")
	}
	return frozen(s, "the group is paused", "baton resume")
}

// frozen is done only once the holder says that its service would outlive its
// baton, because the operator's next step may be to kill that.
func frozen(s *record.Snapshot, result, undo string) progress {
	t := s.Term
	if !t.IsHeld() {
		return done("%s. Nobody is active, and nobody takes over until `%s`.", result, undo)
	}
	switch m := s.Member(t.Holder.Node); {
	case whyNotFrozen(s) != "":
		return progress{failed: fmt.Errorf("%s %w: %s. Do not stop baton there; mend that, and try again", clean(t.Holder.Node), errCannotFreeze, clean(whyNotFrozen(s)))}
	case t.Frozen && m != nil && m.Frozen:
		return done("%s. %s keeps the role (term %d), and nothing fails over until `%s`.", result, m.Node, t.Number, undo)
	case s.Active() == "":
		return waiting("%s", status.Blocked(s))
	case m == nil:
		return waiting("no baton is running on %s to confirm that the role is frozen; start `baton run` there", t.Holder.Node)
	}
	return waiting("%s has yet to freeze its term, which it does once no hook is running; do not stop baton there", t.Holder.Node)
}
