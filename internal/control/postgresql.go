package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/resource/postgresql/rules"
	"baton/internal/status"
)

// SetDatabase changes settings of every PostgreSQL server in the group. One node tries them first.
type SetDatabase struct {
	Set   map[string]string
	Reset []string
}

func (r SetDatabase) run(ctx context.Context, g *Group, s *record.Snapshot) (Result, error) {
	if _, err := rules.ChangeGroup(nil, r.Set, nil, len(s.Members)); err != nil {
		return Result{}, refusedf("refused, and nothing was changed: %w", err)
	}
	// With no primary, any node will do: a bad setting may be why there is none.
	i := slices.IndexFunc(s.Members, func(m record.Member) bool { return m.Database.Driven && m.Database.Task == "" })
	if i < 0 {
		return Result{}, refusedf("refused, and nothing was changed: no node runs the PostgreSQL driver; see postgresql.data_dir")
	}
	m, err := driven(s, cmp.Or(s.Active(), s.Members[i].Node))
	if err != nil {
		return Result{}, err
	}
	order, err := g.tell(ctx, m, record.Order{Action: record.ChangeSettings, Set: r.Set, Reset: r.Reset})
	if err != nil {
		return Result{}, err
	}
	return stands(g.await(ctx, s, func(s *record.Snapshot) verdict {
		for _, m := range s.Members {
			if m.Database.Run != "" && m.Database.Loaded != order.ID {
				return waiting("%s is to read the settings%s", m.Node, troubleOf(&m))
			}
		}
		return done("the group's settings are changed. %s", status.PendingRestarts(s))
	}))
}

// stands says of a request that timed out that the nodes go on with it.
func stands(result Result, err error) (Result, error) {
	if errors.Is(err, errTimedOut) {
		err = fmt.Errorf("%w\nthat goes on; follow it with `baton status --watch`", err)
	}
	return result, err
}

func troubleOf(m *record.Member) string {
	if said := cmp.Or(strings.ReplaceAll(m.Advice, "\n", "; "), m.Waiting, m.HealthDetail); said != "" {
		return " (" + said + ")"
	}
	return ""
}

func unknownOrAway(s *record.Snapshot, node string) error {
	if slices.Contains(knownNodes(s), node) {
		return refusal(s, node, core.ErrNotRunning)
	}
	return unknownNode(s, node)
}

// RestartDatabase restarts one node's server, or with no Node each in turn. It stops at the first that does not come back.
type RestartDatabase struct{ Node string }

func (r RestartDatabase) run(ctx context.Context, g *Group, s *record.Snapshot) (Result, error) {
	nodes := []string{r.Node}
	if r.Node == "" {
		var err error
		if nodes, err = g.restartOrder(ctx, s); err != nil {
			return Result{}, err
		}
	}
	for i, node := range nodes {
		result, err := g.restart(ctx, s, node)
		if err == nil && !result.Pending {
			s, err = g.Read(ctx)
		}
		if err != nil && len(nodes) > 1 {
			err = fmt.Errorf("%w\nthe restart stopped at step %d of: %s", err, i+1, Clean(strings.Join(nodes, ", ")))
		}
		if err != nil || result.Pending {
			return result, err
		}
	}
	return resultf("%s", Clean("restarted PostgreSQL on "+strings.Join(nodes, ", then ")+". "+status.PendingRestarts(s))), nil
}

func (g *Group) restartOrder(ctx context.Context, s *record.Snapshot) ([]string, error) {
	if g.Timeout == 0 {
		return nil, refusedf("refused, and nothing was changed: each restart must be waited for before the next; give a --timeout, or name one node")
	}
	if s.Active() == "" {
		return nil, refusedf("%s", Clean("refused, and nothing was changed: there is no primary. "+status.Blocked(s)))
	}
	primary, err := driven(s, s.Active())
	if err != nil {
		return nil, err
	}
	var standbys []string
	for _, m := range s.Members {
		switch {
		case m.Node == primary.Node || !m.Database.Driven:
		case m.Database.Run == "":
			return nil, refusedf("%s", Clean("refused, and nothing was changed: the server on "+m.Node+" is down"+troubleOf(&m)+". Mend that first, or name one node"))
		default:
			standbys = append(standbys, m.Node)
		}
	}
	limits, err := g.tell(ctx, primary, record.Order{Action: record.TellLimits})
	return rules.RestartOrder(primary.Node, standbys, limits.Running, limits.Wanted), err
}

func (g *Group) restart(ctx context.Context, before *record.Snapshot, node string) (Result, error) {
	m, err := driven(before, node)
	if err != nil {
		return Result{}, err
	}
	order, err := g.tell(ctx, m, record.Order{Action: record.RestartServer})
	if err != nil {
		return Result{}, err
	}
	return stands(g.await(ctx, before, func(s *record.Snapshot) verdict {
		if now := s.Member(node); now != nil && !hasRestarted(m, now, order) {
			return waiting("PostgreSQL is restarting on %s%s", node, troubleOf(now))
		}
		if before.Active() == node && s.Active() != "" && s.Active() != node {
			return failed("%s did not come back as the primary. %s", node, whereabouts(s))
		}
		return recovered(before, s, node)
	}))
}

// hasRestarted goes by the order if it can. The record lags, so a Run that is new to it may be the very server that is to be stopped.
func hasRestarted(was, now *record.Member, order record.Order) bool {
	if order.Reports && now.Instance == was.Instance {
		return now.Database.Restarted == order.ID
	}
	return now.Database.Run != "" && now.Database.Run != was.Database.Run
}

// recovered waits until the node runs, and the group is as whole as it was before.
func recovered(before, s *record.Snapshot, node string) verdict {
	if s.Member(node) == nil {
		return waiting("baton is not running on %s", node)
	}
	if before.Active() == "" {
		return done("%s is back", node)
	}
	primary := s.Member(s.Active())
	switch {
	case primary == nil:
		return waiting("%s", status.Blocked(s))
	case primary.Active != record.Fit || primary.Waiting != "" || primary.Database.Driven && !primary.Database.Primary:
		return waiting("%s is to take writes again%s", primary.Node, troubleOf(primary))
	}
	for _, was := range before.Members {
		m := s.Member(was.Node)
		if m == nil || m == primary || !m.Database.Driven {
			continue
		}
		if was.Database.Streaming && !m.Database.Streaming {
			return waiting("%s is to stream from %s%s", m.Node, primary.Node, troubleOf(m))
		}
		waitedFor := !primary.Database.Driven || slices.Contains(primary.Database.Synchronous.List(), m.Node)
		if before.Term.IsInSync(m.Node) && (!s.Term.IsInSync(m.Node) || !waitedFor || m.Active != record.Fit) {
			return waiting("%s is to be in sync again%s", m.Node, troubleOf(m))
		}
	}
	return done("%s is back", node)
}

// ReinitDatabase copies a standby afresh. It goes on if it times out.
type ReinitDatabase struct {
	Node    string
	Confirm bool
}

func (r ReinitDatabase) run(ctx context.Context, g *Group, before *record.Snapshot) (Result, error) {
	m, err := driven(before, r.Node)
	switch {
	case err != nil:
		return Result{}, err
	case before.Active() == "":
		return Result{}, refusedf("%s", Clean("refused, and nothing was changed: there is no primary to copy from. "+status.Blocked(before)))
	case before.Active() == r.Node:
		return Result{}, refusedf("refused, and nothing was changed: %s is the primary. Type `baton switchover` first", r.Node)
	case !r.Confirm:
		return Result{}, Error{Unconfirmed, fmt.Errorf("this replaces the database on %s with a copy of the primary's, and %[1]s cannot take over meanwhile. "+
			"The old one is kept, so the disk needs room for both. To go ahead, add --confirm", r.Node)}
	}
	if _, err := g.tell(ctx, m, record.Order{Action: record.CopyAfresh}); err != nil {
		return Result{}, err
	}
	return stands(g.await(ctx, before, func(s *record.Snapshot) verdict {
		now := s.Member(r.Node)
		switch {
		case now == nil || now.Instance != m.Instance:
			return failed("baton has stopped on %s, which ends the copy; see `baton status`, and ask again if need be", r.Node)
		case now.Database.Condemned || now.Database.Copies == m.Database.Copies || !now.Database.Streaming:
			return waiting("%s is to copy the database%s", r.Node, troubleOf(now))
		}
		if v := recovered(before, s, r.Node); v.waiting != "" {
			return v
		}
		return done("%s has a fresh copy. Its old database is in saved/data, in baton's folder beside the data directory; delete that when you have no use for it.", r.Node)
	}))
}
