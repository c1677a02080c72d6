package cli

import (
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
)

func init() {
	register(func() *cli.Command {
		return &cli.Command{
			Name:        "maintenance",
			Usage:       "drain a node and keep the role off it, also across reboots",
			ArgsUsage:   "NODE on|off",
			Description: "A node that was drained of the role gets it back afterwards, unless it was moved by hand meanwhile.",
			Flags:       waitFlags(),
			Before:      func(c *cli.Context) error { return wantChoice(c, 2, "on", "off") },
			Action:      withRecords(runMaintenance),
		}
	})
}

func runMaintenance(c *cli.Context, g *group, s *record.Snapshot) error {
	node, on := c.Args().First(), c.Args().Get(1) == "on"
	if !slices.Contains(knownNodes(s), node) {
		return unknownNode(s, node)
	}
	s = g.letCatchUp(c.Context, s, func(s *record.Snapshot) error {
		_, err := core.SetMaintenance(s, node, on)
		return err
	})
	m := maintenance{node: node, began: time.Now()}
	judge := m.returned
	if on {
		judge = m.drained
	}
	return g.order(c, s, func(s *record.Snapshot) (*record.Change, error) {
		change, err := core.SetMaintenance(s, node, on)
		return change, refusal(s, node, err)
	}, judge)
}

// maintenance follows a node into maintenance or out of it.
type maintenance struct {
	node   string
	began  time.Time
	moving bool // the role was seen to be on its way
}

func (m *maintenance) drained(s *record.Snapshot) progress {
	m.moving = m.moving || holds(s, m.node)
	switch suspect := s.Term.Suspect(m.node); {
	case !s.Control.Drains(m.node):
		return failed("somebody has ended the maintenance of %s meanwhile", m.node)
	case s.Active() == m.node && s.Term.Frozen:
		return waiting("%s", reason(s, m.node, core.ErrFrozen))
	case s.Active() == m.node && s.Term.Move.To != "":
		return waiting("%s is demoting, to hand over to %s", m.node, s.Term.Move.To)
	case s.Active() == m.node && core.Relief(s) == nil:
		return waiting("%s serves on, because %s", m.node, noSuccessor(s))
	case s.Active() == m.node:
		return waiting("%s is to hand over", m.node)
	case m.moving && s.State() == record.Error:
		return failed("%s is in maintenance. %s", m.node, whereabouts(s))
	case holds(s, m.node), m.moving && s.Active() == "" && status.Held(s) == "":
		return waiting("%s", status.Blocked(s))
	case suspect != nil && suspect.DemotionFailed:
		return failed("%s is in maintenance, but failed to demote, so its service may still be active: stop it there. %s", m.node, whereabouts(s))
	}
	return done("%s is in maintenance. %s", m.node, whereabouts(s))
}

func (m *maintenance) returned(s *record.Snapshot) progress {
	over := m.node + " is out of maintenance"
	t, member := s.Term, s.Member(m.node)
	due := t != nil && (t.Home == m.node || m.moving && t.Heir() == m.node)
	switch {
	case s.Control.Drains(m.node):
		return failed("somebody has put %s in maintenance again meanwhile", m.node)
	case s.Active() == m.node && m.moving:
		return done("%s, and has the role back (term %d)", over, t.Number)
	case m.moving && s.Active() == "" && status.Held(s) == "":
		return waiting("%s", status.Blocked(s))
	case m.moving && !due:
		back := move{to: m.node}
		return failed("%s, but failed to take the role back%s. %s", over, back.cause(s), whereabouts(s))
	case !due && s.Active() != "" && s.Active() != m.node:
		return done("%s. The role stays on %s.", over, s.Active())
	case !due || s.Active() == "" || s.Active() == m.node:
		return done("%s. %s", over, whereabouts(s))
	case t.Frozen || s.Control.Freezes():
		return done("%s. The role goes back to it once the group is no longer frozen.", over)
	case member == nil:
		return done("%s. The role goes back to it once baton runs there, and it is fit and in sync.", over)
	}
	if obstacle := core.Refusal(s, member, false); obstacle != "" && (!catchingUp(s, member) || time.Since(m.began) > catchUp) {
		return done("%s. The role goes back to it once it is fit and in sync; now it %s.", over, status.Hindrance(s, member, obstacle))
	}
	m.moving = true
	return waiting("the role is going back from %s to %s", s.Active(), m.node)
}
