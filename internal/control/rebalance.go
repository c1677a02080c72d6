package control

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"baton/internal/control/follow"
	"baton/internal/core"
	"baton/internal/core/placement"
	"baton/internal/record"
)

// Rebalancing is a plan to even a pool out.
type Rebalancing struct {
	Moves []placement.Step
	Nodes []NodeChange
	// Fixed are the running services that no planned move may take to another node.
	Fixed []string
	Tasks []Task // one for each move
}

// NodeChange is how many services a node holds, before and after.
type NodeChange struct {
	Node          string
	Before, After int
}

// Rebalance plans. It changes nothing until the tasks are run.
func (p *Pool) Rebalance(ctx context.Context) (Rebalancing, error) {
	v, err := p.survey(ctx)
	if err != nil {
		return Rebalancing{}, err
	}
	pool := v.model(wouldKeep)
	plan, gained := Rebalancing{Moves: placement.Rebalance(pool)}, map[string]int{}
	for _, step := range plan.Moves {
		t := p.task(v, step.Service, plannedMove{step.From, step.To})
		t.round, t.leaves, t.enters = step.Round, step.From, step.To
		plan.Tasks = append(plan.Tasks, t)
		gained[step.From]--
		gained[step.To]++
	}
	loads := placement.Loads(pool)
	for _, node := range placement.Nodes(pool) {
		plan.Nodes = append(plan.Nodes, NodeChange{node, loads[node].Services, loads[node].Services + gained[node]})
	}
	for i := range pool {
		if s := &pool[i]; s.Holder != "" && len(s.Alternatives()) == 0 {
			plan.Fixed = append(plan.Fixed, s.Name)
		}
	}
	return plan, nil
}

// wouldKeep reports whether the role may be moved to m, and would then stay there.
func wouldKeep(s *record.Snapshot, m *record.Member) bool {
	failsBack := func(from *record.Member) bool {
		return from != nil && from.Failback.On && slices.ContainsFunc(s.Members, func(other record.Member) bool {
			return other.Priority > from.Priority && core.Refusal(s, &other, false) == ""
		})
	}
	// A service that was drained goes home afterwards, and a move by hand would make it forget that.
	leavesByItself := s.Term.Home != "" || s.Control.Drains(s.Active()) || failsBack(s.Member(s.Active()))
	return !leavesByItself && core.Refusal(s, m, false) == "" && !failsBack(m) && !s.Data.HeldBack(m.AppVersion)
}

// plannedMove is a Switchover that holds only while the service is where the plan found it.
type plannedMove struct{ from, to string }

func (r plannedMove) run(ctx context.Context, g *Group, s *record.Snapshot) (Result, error) {
	// The target learns of the room that an earlier move has left a moment after this command does.
	full := func() bool { m := s.Member(r.to); return m != nil && m.Obstacle == record.NoRoom }
	if full() {
		ctx, cancel := context.WithTimeout(ctx, g.Timeout)
		defer cancel()
		_ = follow.Each(ctx, g.Store, func(next *record.Snapshot, err error) (bool, error) { // the last records stand
			s = cmp.Or(next, s)
			return !full(), err
		})
	}
	if s.Active() != r.from && s.Active() != r.to {
		return refused{fmt.Sprintf("it has left %s since the plan was made. %s", r.from, whereabouts(s))}.run(ctx, g, s)
	}
	return Switchover{To: r.to}.run(ctx, g, s)
}
