package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/control/follow"
	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
)

func init() {
	register(func() *cli.Command {
		return &cli.Command{
			Name:  "switchover",
			Usage: "move the role to another node, on purpose",
			Description: "Checks first, and leaves the active node alone if the target cannot take the role. " +
				"If the target fails to promote, the role goes back and the command fails.",
			Flags: waitFlags(
				&cli.StringFlag{Name: "to", Usage: "the `NODE` to move to", DefaultText: "the best one"},
				&cli.BoolFlag{Name: "force", Usage: "even if the target is out of sync, losing the writes that it lacks"},
			),
			Action: withRecords(runSwitchover),
		}
	})
}

func runSwitchover(c *cli.Context, g *group, s *record.Snapshot) error {
	to, force := c.String("to"), c.Bool("force")
	if c.IsSet("to") && to == "" {
		return usageErrorf("--to is empty; name a node or leave the option out")
	}
	if c.IsSet("node") && to == "" {
		return usageErrorf("--node names the node that this command runs on; the target is named with --to NODE")
	}
	if to != "" && !slices.Contains(knownNodes(s), to) {
		return unknownNode(s, to)
	}
	s = g.letCatchUp(c.Context, s, func(s *record.Snapshot) error {
		_, err := core.Switchover(s, to, force)
		return err
	})
	var m move
	s, err := g.request(c.Context, s, func(s *record.Snapshot) (*record.Change, error) {
		if t := s.Term; m.to != "" && t != nil && (t.Move.To == m.to || t.Number > m.term) {
			return nil, nil
		}
		change, err := core.Switchover(s, to, force)
		if change != nil {
			m = move{to: change.Term.Move.To, term: change.Term.Number}
		}
		return change, refusal(s, to, err)
	})
	if err != nil {
		return err
	}
	if m.to == "" {
		_, err := fmt.Fprintf(c.App.Writer, "%s is already active (term %d)\n", to, s.Term.Number)
		return err
	}
	if err = g.await(c, s, m.judge); errors.Is(err, errTimedOut) {
		return errors.Join(err, g.withdraw(c.Context, m))
	}
	return err
}

// catchUp is how long a refusal is put off for a node that is about to be in sync.
const catchUp = 2 * time.Second

// letCatchUp returns the records to decide from. Each takeover leaves the standbys out of
// sync until become_clustered has run, which should not fail a command that follows at once.
func (g *group) letCatchUp(ctx context.Context, s *record.Snapshot, try func(*record.Snapshot) error) *record.Snapshot {
	soon := func() bool {
		err := try(s)
		return (errors.Is(err, core.ErrNoSuccessor) || errors.As(err, new(core.RefusedError))) &&
			slices.ContainsFunc(s.Members, func(m record.Member) bool { return catchingUp(s, &m) })
	}
	if g.timeout > 0 && soon() {
		ctx, cancel := context.WithTimeout(ctx, min(catchUp, g.timeout))
		defer cancel()
		_ = follow.Each(ctx, g.store, func(next *record.Snapshot, err error) (bool, error) { // the last records stand
			s = cmp.Or(next, s)
			return !soon(), err
		})
	}
	return s
}

func catchingUp(s *record.Snapshot, m *record.Member) bool {
	obstacle := core.Refusal(s, m, false)
	return s.Active() != "" && m.Standby == record.Fit && (obstacle == record.OutOfSync || obstacle == record.Demoting)
}

// move follows a planned move that was asked of a term.
type move struct {
	to   string
	term uint64
	// ended is why the target's own term ended, once that has been seen.
	ended string
}

func (m *move) judge(s *record.Snapshot) progress {
	t := s.Term
	switch {
	case t == nil:
		return waiting("etcd has lost the term's record")
	case s.Active() == m.to:
		return done("%s is active (term %d)%s", m.to, t.Number, failbackNote(s))
	case s.Active() != "" && t.Move.To == m.to:
		return waiting("%s is demoting, to hand over to %s", t.Holder.Node, m.to)
	case t.Number > m.term && t.Holder.Node == m.to && !t.IsHeld():
		m.ended = t.Story.Ended
	}
	// The role goes back by itself, and the report should say where it ended up.
	othersFailed := t.Number > m.term && t.Holder.Node != m.to && !t.IsHeld()
	if s.Active() == "" && !othersFailed && (t.IsHeld() || status.Held(s) == "") {
		if m.ended != "" {
			return waiting("%s failed to take over (%s). %s", m.to, m.ended, status.Blocked(s))
		}
		return waiting("%s", status.Blocked(s))
	}
	if t.Number == m.term {
		return failed("the move to %s was withdrawn%s. %s", m.to, m.cause(s), whereabouts(s))
	}
	return failed("%s failed to take over%s. %s", m.to, m.cause(s), whereabouts(s))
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

// withdraw takes back a move that took too long, so that it cannot happen when
// nobody expects it any more. It returns what became of the move.
func (g *group) withdraw(ctx context.Context, m move) error {
	s, err := g.read(ctx)
	if err == nil {
		s, err = g.request(ctx, s, func(s *record.Snapshot) (*record.Change, error) {
			if s.Term == nil || s.Term.Move.To != m.to {
				return nil, nil
			}
			return core.CancelMove(s, m.term), nil
		})
	}
	switch {
	case err != nil:
		return fmt.Errorf("the move could not be withdrawn, and may still happen: %w", err)
	case s.Term != nil && s.Term.Number > m.term:
		return errors.New(clean("it was too late to withdraw the move. " + whereabouts(s)))
	}
	return errors.New("the move is withdrawn. A node that has begun to demote goes on, and the best node then takes over; see `baton status`")
}
