package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/control/follow"
	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
)

// Switchover moves the role to another node. It leaves the active node alone if the
// target cannot take the role, and is withdrawn if it times out.
type Switchover struct {
	To    string // "" for the best node
	Force bool   // even if the target is out of sync, losing the writes that it lacks
}

func (r Switchover) run(ctx context.Context, g *Group, s *record.Snapshot) (Result, error) {
	if r.To != "" && !slices.Contains(knownNodes(s), r.To) {
		return Result{}, unknownNode(s, r.To)
	}
	ask := func(s *record.Snapshot) (*record.Change, error) { return core.Switchover(s, r.To, r.Force) }
	var m move
	askOnce := func(s *record.Snapshot) (*record.Change, error) {
		if t := s.Term; m.to != "" && t != nil && (t.Move.To == m.to || t.Number > m.term) {
			return nil, nil
		}
		change, err := ask(s)
		if change != nil {
			m = g.followMove(ctx, s, change.Term.Move.To)
		}
		return change, err
	}
	return g.carryOut(ctx, g.letCatchUp(ctx, s, ask), order{node: r.To, ask: askOnce, judge: m.judge, giveUp: func() error { return g.withdrawMove(ctx, m) }})
}

// catchUp is how long a refusal is put off for a node that is about to be in sync.
const catchUp = 2 * time.Second

// letCatchUp returns the records to decide from. Each takeover leaves the standbys out of
// sync until become_clustered has run, which should not fail a command that follows at once.
func (g *Group) letCatchUp(ctx context.Context, s *record.Snapshot, decide decision) *record.Snapshot {
	soon := func() bool {
		_, err := decide(s)
		return (errors.Is(err, core.ErrNoSuccessor) || errors.As(err, new(core.RefusedError))) &&
			slices.ContainsFunc(s.Members, func(m record.Member) bool { return catchingUp(s, &m) })
	}
	if g.Timeout > 0 && soon() {
		ctx, cancel := context.WithTimeout(ctx, min(catchUp, g.Timeout))
		defer cancel()
		_ = follow.Each(ctx, g.Store, func(next *record.Snapshot, err error) (bool, error) { // the last records stand
			s = cmp.Or(next, s)
			return !soon(), err
		})
	}
	return s
}

func catchingUp(s *record.Snapshot, m *record.Member) bool {
	obstacle := core.Refusal(s, m, false)
	return s.Active() != "" && m.Standby == record.Fit && (obstacle == record.OutOfSync || obstacle == record.Uncompared || obstacle == record.Demoting)
}

// move follows a planned move that was asked of a term.
type move struct {
	to   string
	term uint64
	// ended is why the target's own term ended, once that has been seen.
	ended string
	// from is the node that hands over, if any, and unclean how its term ended, if not by a release.
	from, unclean string
	// history, unless nil, reads the terms that came and went between two looks.
	history func() []record.Term
}

func (g *Group) followMove(ctx context.Context, s *record.Snapshot, to string) move {
	return move{to: to, term: s.Term.Number, from: s.Active(), history: func() []record.Term {
		ctx, cancel := context.WithTimeout(ctx, EtcdTimeout)
		defer cancel()
		terms, _, _ := g.Store.History(ctx) // without it, the latest records must do
		return terms
	}}
}

// note takes what a term's record says of the move.
func (m *move) note(t *record.Term) {
	switch {
	case t.Number > m.term && t.Holder.Node == m.to && !t.IsHeld():
		m.ended = t.Story.Ended
	case t.Number != m.term || t.Holder.Node != m.from || t.State != record.Ended:
	case t.Suspect(m.from) != nil && t.Suspect(m.from).DemotionFailed:
		m.unclean = m.from + " failed to demote (" + t.Story.Ended + ")"
	case m.unclean == "":
		m.unclean = m.from + " did not hand over cleanly (" + t.Story.Ended + ")"
	}
}

// failure says why the role is not where it was sent. It blames the target only for what the target did.
func (m *move) failure(s *record.Snapshot) string {
	if m.history != nil {
		for _, t := range m.history() {
			m.note(&t)
		}
	}
	switch {
	case m.unclean != "" && m.ended == "":
		return "the move to " + m.to + " failed, because " + m.unclean
	case m.unclean != "":
		return m.unclean + ", and then " + m.to + " failed to take over" + m.cause(s)
	case s.Term.Number == m.term:
		return "the move to " + m.to + " was withdrawn" + m.cause(s)
	}
	return m.to + " failed to take over" + m.cause(s)
}

func (m *move) judge(s *record.Snapshot) verdict {
	t := s.Term
	switch {
	case m.to == "": // no move was needed
		return done("%s is already active (term %d)", s.Active(), t.Number)
	case t == nil:
		return waiting("etcd has lost the term's record")
	case s.Active() == m.to:
		return done("%s is active (term %d)%s", m.to, t.Number, cmp.Or(m.demotionNote(s), failbackNote(s)))
	case s.Active() != "" && t.Move.To == m.to:
		return waiting("%s is demoting, to hand over to %s", t.Holder.Node, m.to)
	}
	m.note(t)
	// The role goes back by itself, and the report should say where it ended up.
	othersFailed := t.Number > m.term && t.Holder.Node != m.to && !t.IsHeld()
	if s.Active() == "" && !othersFailed && (t.IsHeld() || status.Held(s) == "") {
		if m.ended != "" {
			return waiting("%s failed to take over (%s). %s", m.to, m.ended, status.Blocked(s))
		}
		return waiting("%s", status.Blocked(s))
	}
	return failed("%s. %s", m.failure(s), whereabouts(s))
}

// demotionNote warns that the move was made past a failed demotion, by a gate or a fence.
func (m *move) demotionNote(s *record.Snapshot) string {
	if u := s.Term.Suspect(m.from); u != nil && u.DemotionFailed {
		return ". Note: " + status.NotStopped(s, *u)
	}
	if m.unclean != "" {
		return ". Note: " + m.unclean + "."
	}
	return ""
}

func (m *move) cause(s *record.Snapshot) string {
	cause := m.ended
	switch target := s.Member(m.to); {
	case cause != "":
	case target == nil:
		cause = "baton is no longer running there"
	case s.Control.Freezes() || s.Control.Stops():
		cause = "the group was paused, or its state was changed"
	case s.Term.Number > m.term+1 && target.Trouble == "":
		cause = s.Term.Story.Began // the target's term came and went unseen, and the next quotes how it ended
	case s.Term.Number > m.term && core.Refusal(s, target, true) == "":
		cause = cmp.Or(target.Trouble, s.Term.Holder.Node+" took the term first") // every new term leaves the others out of sync
	case core.Refusal(s, target, false) != "" && (target.Trouble == "" || s.Term.Number == m.term):
		cause = m.to + " " + status.Hindrance(s, target, core.Refusal(s, target, false))
	case s.Term.Number == m.term:
		return ""
	default:
		cause = cmp.Or(target.Trouble, s.Term.Story.Began)
	}
	return ": " + strings.TrimSuffix(cause, ".")
}

// failbackNote warns that the active node's own policy will undo the move.
func failbackNote(s *record.Snapshot) string {
	holder := s.Member(s.Active())
	if holder == nil || !holder.Failback.On {
		return ""
	}
	best := holder
	for i := range s.Members {
		if m := &s.Members[i]; m.Priority > best.Priority && !m.WitnessOnly && !s.Control.Drains(m.Node) {
			best = m
		}
	}
	if best == holder {
		return ""
	}
	return fmt.Sprintf(". Note: %s has a higher priority, and takes the role once it has been fit for %v (failback_after). To prevent that, type `baton maintenance %s on`.",
		best.Node, holder.Failback.After, best.Node)
}

// withdrawMove takes back a move that took too long, so that it cannot happen when
// nobody expects it any more. It returns what became of the move.
func (g *Group) withdrawMove(ctx context.Context, m move) error {
	s, err := g.withdraw(ctx, func(s *record.Snapshot) (*record.Change, error) {
		if s.Term == nil || s.Term.Move.To != m.to {
			return nil, nil
		}
		return core.CancelMove(s, m.term), nil
	})
	switch {
	case err != nil:
		return fmt.Errorf("the move could not be withdrawn, and may still happen: %w", err)
	case s.Term != nil && s.Term.Number > m.term:
		return errors.New(Clean("it was too late to withdraw the move. " + whereabouts(s)))
	}
	return errors.New("the move is withdrawn. A node that has begun to demote goes on, and the best node then takes over; see `baton status`")
}
