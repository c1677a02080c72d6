package control

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/core"
	"baton/internal/core/placement"
	"baton/internal/record"
)

// Maintenance returns r for every service that knows its node. A drain is planned as the loss of
// that host would be, so the services spread out, and no two are sent to the same gap.
func (p *Pool) Maintenance(ctx context.Context, r Maintenance) ([]Task, error) {
	v, err := p.survey(ctx)
	if err != nil {
		return nil, err
	}
	moves := map[string]placement.Move{}
	if r.On {
		_, planned := placement.After(v.model(mayRelieve), r.Node)
		for _, move := range planned {
			moves[move.Service] = move
		}
	}
	var tasks []Task
	var nodes []string
	for _, service := range v.services {
		if s := v.records[service.Name]; s != nil {
			known := knownNodes(s)
			if nodes = append(nodes, known...); !slices.Contains(known, r.Node) {
				continue
			}
		}
		t := p.task(v, service.Name, r)
		switch move := moves[service.Name]; {
		case move.From != r.Node:
		case move.NoRoom:
			t.Request = refused{fmt.Sprintf("no other node has the memory for it, so %s serves on. Stop a service or add a node; `baton plan --without %[1]s` shows the memory in use.", r.Node)}
		case move.To != "":
			t.Request, t.round = drainTo{r.Node, move.To}, 1
		default:
			t.round = 2 // a node may yet catch up, and must not take the room of those that are planned
		}
		tasks = append(tasks, t)
	}
	if nodes = slices.Compact(slices.Sorted(slices.Values(nodes))); !slices.Contains(nodes, r.Node) {
		return nil, refusedf("there is no node %.80q in the pool; the nodes are: %s", r.Node, Clean(strings.Join(nodes, ", ")))
	}
	// The standbys go first, so that nothing fails over to the node while it is being emptied.
	slices.SortStableFunc(tasks, func(a, b Task) int { return cmp.Compare(a.round, b.round) })
	return tasks, nil
}

// mayRelieve is core.MayRelieve, less a node that the shared data is held back from, while there is another.
func mayRelieve(s *record.Snapshot, m *record.Member) bool {
	hasData := func(other record.Member) bool {
		return core.MayRelieve(s, &other) && !s.Data.HeldBack(other.AppVersion)
	}
	return core.MayRelieve(s, m) && (hasData(*m) || !slices.ContainsFunc(s.Members, hasData))
}

// drainTo is Maintenance with a named successor.
type drainTo struct{ node, to string }

func (r drainTo) run(ctx context.Context, g *Group, s *record.Snapshot) (Result, error) {
	ask := func(s *record.Snapshot) (*record.Change, error) { return core.DrainTo(s, r.node, r.to) }
	d := drain{node: r.node, began: time.Now()}
	return g.carryOut(ctx, g.letCatchUp(ctx, s, ask), order{node: r.node, ask: ask, judge: d.drained})
}
