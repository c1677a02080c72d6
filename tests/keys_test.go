//go:build long || system

package tests

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"

	"baton/internal/config"
	"baton/internal/record"
	"baton/tests/harness"
)

// A keyWalk changes keys one after another under a's running term, and b follows by reload.
type keyWalk struct {
	name    string
	options harness.Options
	prepare func(t *testing.T, g *harness.Group) // before the nodes start
	steps   []keyStep
	// proof ends the term, to show what only a failover can.
	proof func(t *testing.T, g *harness.Group, a, b *harness.Node)
}

type keyStep struct {
	key     string
	applies applies
	value   any              // as in harness.Settings, or a perNode
	with    harness.Settings // keys that have to change with it
	// inForce is how the change shows while the term runs, if it does.
	inForce func(g *harness.Group, n *harness.Node) bool
}

type perNode func(g *harness.Group, n *harness.Node) any

// applies is when a change takes effect.
type applies int

const (
	onReload applies = iota
	onRestart
	// afterTheTerm: a reload asks for a restart, and a restart under the term is refused.
	afterTheTerm
	// never: the reload fails, and the start is refused.
	never
)

func TestEveryKeyHasAStep(t *testing.T) {
	t.Parallel()
	var walked []string
	for _, walk := range keyWalks {
		for _, step := range walk.steps {
			walked = append(walked, step.key)
		}
	}
	for _, key := range config.Keys() {
		// These need a database, so tests/postgresql changes them.
		if !slices.Contains(walked, key) && !strings.HasPrefix(key, "postgresql.") {
			t.Errorf("no step of keyWalks changes %s; add one, and ask how the change could move the role or weaken a promise", key)
		}
	}
}

func TestEveryKeyChangesByReload(t *testing.T) {
	eachKeyWalk(t, func(t *testing.T, g *harness.Group, a *harness.Node, step keyStep) { step.reload(t, g, a) })
}

func TestEveryKeyChangesByPausedRestart(t *testing.T) {
	eachKeyWalk(t, func(t *testing.T, g *harness.Group, a *harness.Node, step keyStep) { step.restart(t, g, a) })
}

func eachKeyWalk(t *testing.T, change func(*testing.T, *harness.Group, *harness.Node, keyStep)) {
	t.Parallel()
	for _, walk := range keyWalks {
		t.Run(walk.name, func(t *testing.T) {
			t.Parallel()
			g, a, b := walk.start(t)
			moves := len(g.History())
			for _, step := range walk.steps {
				g.Note("%s changes", step.key)
				step.reload(t, g, b)
				change(t, g, a, step)
				if step.inForce != nil {
					g.Wait(step.key+" to be in force", func() bool { return step.inForce(g, a) && step.inForce(g, b) })
				}
				g.WaitSteady()
				if ran, moved := roleChanges(g.Hooks())[1:], g.History()[moves:]; len(ran)+len(moved) > 0 {
					t.Fatalf("the change of %s ran the hooks %v, and moved the addresses %v", step.key, ran, moved)
				}
			}
			wantRoleKept(t, g, harness.LeaseTTL, func() {})
			walk.proof(t, g, a, b)
		})
	}
}

func (w keyWalk) start(t *testing.T) (g *harness.Group, a, b *harness.Node) {
	opts := w.options
	opts.Nodes, opts.Manual, opts.Settings = 2, true, harness.RoomyTimings()
	opts.Settings["health.deadman"] = "5s"
	g = harness.New(t, opts)
	if w.prepare != nil {
		w.prepare(t, g)
	}
	g.StartWithActive(g.Node("a"))
	return g, g.Node("a"), g.Node("b")
}

// edit changes the node's file, and returns what undoes that.
func (s keyStep) edit(g *harness.Group, n *harness.Node) (undo func()) {
	before, changes := n.Settings(), harness.Settings{s.key: s.value}
	maps.Copy(changes, s.with)
	for key, value := range changes {
		if of, ok := value.(perNode); ok {
			changes[key] = of(g, n)
		}
	}
	n.Set(changes)
	return func() {
		for key := range changes {
			changes[key] = nil
		}
		n.Set(changes)
		n.Set(before)
	}
}

func (s keyStep) reload(t *testing.T, g *harness.Group, n *harness.Node) {
	t.Helper()
	undo := s.edit(g, n)
	outcome, line := reloadDone, "need a restart"
	switch s.applies {
	case onReload:
		line = reloadDone
	case never:
		outcome, line = reloadFailed, reloadFailed
	}
	said := hangUp(g, n, outcome)
	if !slices.ContainsFunc(strings.Split(said, "\n"), func(l string) bool { return strings.Contains(l, line) && strings.Contains(l, s.key) }) {
		t.Fatalf("%s should log %q for %s, and logged: %s", n, line, s.key, said)
	}
	if s.applies >= afterTheTerm {
		undo()
	}
}

func (s keyStep) restart(t *testing.T, g *harness.Group, n *harness.Node) {
	t.Helper()
	g.MustRun("pause")
	n.Stop()
	undo := s.edit(g, n)
	if s.applies >= afterTheTerm {
		mark := len(n.Log())
		n.Start()
		g.Wait("the start with another "+s.key+" to be refused", func() bool { return !n.Running() || !n.Holds() })
		if !n.Holds() {
			t.Fatalf("the start with another %s took the address from a service that is still active", s.key)
		}
		if code, said := n.WaitExit(), n.Log()[mark:]; code == 0 || !strings.Contains(said, s.key) {
			t.Fatalf("the refusal should name %s; the exit status is %d after: %s", s.key, code, said)
		}
		undo()
	}
	startAndResume(g, n)
}

// published is an inForce for a key that the node's member record shows.
func published(holds func(record.Member) bool) func(*harness.Group, *harness.Node) bool {
	return func(g *harness.Group, n *harness.Node) bool {
		client := g.EtcdClient()
		defer client.Close()
		response, err := client.Get(g.Context(), harness.Key("members/"+n.Name))
		g.Must(err)
		var m record.Member
		return len(response.Kvs) == 1 && json.Unmarshal(response.Kvs[0].Value, &m) == nil && holds(m)
	}
}
