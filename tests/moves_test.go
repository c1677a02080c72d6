package tests

import (
	"errors"
	"strings"
	"testing"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

// groupLedByA returns a steady group whose active node is a.
func groupLedByA(t *testing.T, opts harness.Options) (g *harness.Group, a, b *harness.Node) {
	t.Helper()
	opts.Manual = true
	g = harness.New(t, opts)
	g.StartWithActive(g.Node("a"))
	return g, g.Node("a"), g.Node("b")
}

// wantRefused runs a command that must exit with status 1 and say why.
func wantRefused(t *testing.T, g *harness.Group, args []string, phrases ...string) {
	t.Helper()
	r := g.Run(args...)
	if r.Code != 1 {
		t.Fatalf("want exit status 1 from %s", r)
	}
	wantPhrases(t, r.Stderr, phrases...)
}

// wantServingNow does not wait, because a command that has returned has seen its result.
func wantServingNow(t *testing.T, g *harness.Group, n *harness.Node) {
	t.Helper()
	if s := g.Status(); s.Active != n.Name || !n.Holds() {
		t.Fatalf("%s should be serving; it holds the address: %t; %s", n, n.Holds(), s)
	}
}

// wantRoleKept fails the test if action, or the time after it, changes the term, a role or the address.
func wantRoleKept(t *testing.T, g *harness.Group, after time.Duration, action func()) {
	t.Helper()
	before, hooks, events := g.Status(), len(g.Hooks()), len(g.History())
	action()
	g.Stays(after, "the roles and the address stay as they are", func() bool {
		return len(roleChanges(g.Hooks()[hooks:])) == 0 && len(g.History()) == events
	})
	if s := g.Status(); s.Active != before.Active || s.Term != before.Term {
		t.Fatalf("%s became %s", before, s)
	}
}

// rebootNode returns once the new instance has joined. Until then, status may show the old one's record.
func rebootNode(g *harness.Group, n *harness.Node) {
	n.PowerOff()
	n.PowerOn()
	mark := len(n.Log())
	n.Start()
	g.Wait(n.Name+" to join again", func() bool { return strings.Contains(n.Log()[mark:], "joined the group") })
}

func TestSwitchoverMovesTheRoleWithNoFence(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 4, NodeSettings: map[string]harness.Settings{"d": {"priority": 5}}})
	c, d := g.Node("c"), g.Node("d")
	g.Undisturbed(0, func() { g.MustRun("switchover", "--to", "a") })

	from := a
	for _, move := range []struct {
		args []string
		to   *harness.Node
	}{{[]string{"--to", "c"}, c}, {nil, d}, {[]string{"--to", "b"}, b}} {
		mark, term := len(g.Hooks()), g.Status().Term
		wantPhrases(t, g.MustRun(append([]string{"switchover"}, move.args...)...), move.to.Name)
		wantServingNow(t, g, move.to)
		g.WaitSteady()
		wantHookOrder(t, roleChanges(g.Hooks()[mark:]), from.Name+":become_standby_from_active", move.to.Name+":become_active")
		if got := g.Status().Term; got != term+1 {
			t.Errorf("term %d followed term %d", got, term)
		}
		from = move.to
	}
	// With no failback_after, d's priority moves nothing; and no fence comes late.
	wantRoleKept(t, g, harness.LeaseTTL, func() {})
}

func TestSwitchoverRefusesAndLeavesTheActiveUntouched(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{
		Etcd: lab.EtcdOptions{QuotaBytes: 1 << 20}, NodeSettings: map[string]harness.Settings{"c": {"witness_only": true}},
	})
	toB := []string{"switchover", "--to", "b"}
	wantRoleKept(t, g, harness.FailoverTimeout, func() {
		wantRefused(t, g, []string{"switchover", "--to", "c"}, "witness_only")

		b.SetFitness(false, true)
		g.WaitSteady()
		wantRefused(t, g, toB, "b is not responding")
		wantRefused(t, g, append(toB, "--force"), "b is not responding")
		wantRefused(t, g, []string{"switchover"}, "b is not responding")
		wantRefused(t, g, []string{"maintenance", "a", "on"}, "b is not responding")

		b.SetFitness(true, false)
		g.WaitSteady()
		wantRefused(t, g, toB, "in sync", "--force")
		b.SetFit(true)
		g.WaitSteady()

		g.MustRun("maintenance", "b", "on")
		wantRefused(t, g, toB, "baton maintenance b off")
		g.MustRun("maintenance", "b", "off")
		g.WaitSteady()

		etcd := g.EtcdClient()
		g.Wait("etcd to be full", func() bool {
			_, err := etcd.Put(g.Context(), "/ballast", string(make([]byte, 200<<10)))
			return errors.Is(err, rpctypes.ErrNoSpace)
		})
		wantRefused(t, g, toB, "NOSPACE")
	})
	wantServingNow(t, g, a)
}

func TestSwitchoverGivesTheRoleBackWhenTheTargetFails(t *testing.T) {
	t.Parallel()
	// c would win an open election.
	g, a, b := groupLedByA(t, harness.Options{NodeSettings: map[string]harness.Settings{"c": {"priority": 5}}})
	b.SetHook(harness.BecomeActive, "echo the disk is missing >&2; exit 3")
	mark := len(g.Hooks())
	wantRefused(t, g, []string{"switchover", "--to", "b"}, "the disk is missing")
	g.WaitActive(a)
	wantHookOrder(t, roleChanges(g.Hooks()[mark:]),
		"a:become_standby_from_active", "b:become_active", "b:become_standby_from_active", "a:become_active")
}

func TestSwitchoverByForcePromotesAStaleReplica(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Settings: harness.Settings{"takeover": "in_sync"}})
	force := func(n *harness.Node) {
		t.Helper()
		wantRefused(t, g, []string{"switchover", "--to", n.Name}, "in sync", "--force")
		g.MustRun("switchover", "--to", n.Name, "--force")
		wantServingNow(t, g, n)
	}
	b.SetFitness(true, false)
	g.WaitSteady()
	force(b)

	a.SetFitness(true, false)
	g.WaitSteady()
	b.Stop()
	wantPhrases(t, g.Status().Blocked, "a is not in sync", "--force")
	force(a)
}

func TestElectionGoesByPriorityThenPosition(t *testing.T) {
	t.Parallel()
	// A long failover_timeout gives the longest hold-back, so a slow favourite still wins.
	g, a, b := groupLedByA(t, harness.Options{
		Nodes: 4, Settings: harness.Settings{"failover_timeout": "3s", "lease_ttl": "3s"},
		NodeSettings: map[string]harness.Settings{
			"b": {"priority": 1, "health.position": "echo 9"},
			"c": {"priority": 1, "health.position": "echo 10"},
			"d": {"health.position": "echo 500"},
		},
	})
	a.Stop()
	if got := g.WaitSuccessor(a); got != g.Node("c") {
		t.Fatalf("%s won, though c has the best position among the highest priorities", got)
	}
	g.WaitSteady().Stop()
	if got := g.WaitActive(); got != b {
		t.Fatalf("%s won, though b has the higher priority", got)
	}
}

func TestFailbackWaitsForUnbrokenFitness(t *testing.T) {
	t.Parallel()
	const wait = 5 * time.Second
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, NodeSettings: map[string]harness.Settings{"b": {"priority": 1}}})
	// The count begins with this reload, a deadman before the break. b stays in sync throughout.
	a.Set(harness.Settings{"failback_after": wait})
	hangUp(g, a, reloadDone)
	b.SetFitness(false, true)
	g.WaitStatus("b to be unfit", func(s harness.Status) bool { return !s.Member(b).FitActive })
	mended := time.Now()
	b.SetFit(true)
	g.WaitActive(b)
	if after := g.WaitHook(a, harness.BecomeStandby, 1).Begin.Sub(mended); after < wait {
		t.Errorf("the role went back %s after the break, want at least %s", after, wait)
	}
	wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active", "a:become_standby_from_active", "b:become_active")
}

func TestMaintenanceDrainsLastsAndGivesBack(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{})
	c := g.Node("c")
	g.MustRun("maintenance", "a", "on")
	wantServingNow(t, g, b)
	g.WaitSteady()
	wantRoleKept(t, g, harness.FailoverTimeout, func() {
		rebootNode(g, a)
		g.WaitSteady()
		wantPhrases(t, g.MustRun("status"), "maintenance")
		wantRefused(t, g, []string{"switchover", "--to", "a"}, "maintenance")
	})
	// A failover passes a over, and is no move by hand.
	b.Stop()
	if got := g.WaitSuccessor(b); got != c {
		t.Fatalf("%s took over during its maintenance", got)
	}
	b.Start()
	g.WaitSteady()
	g.MustRun("maintenance", "a", "off")
	g.WaitActive(a)
	g.WaitSteady()

	g.MustRun("maintenance", "a", "on")
	other := g.Others(a, g.WaitSteady())[0]
	g.MustRun("switchover", "--to", other.Name)
	g.WaitSteady()
	wantRoleKept(t, g, harness.LeaseTTL, func() { g.MustRun("maintenance", "a", "off") })
	if fences := g.Hooks().Of(harness.TriggerFence); len(fences) > 0 {
		t.Errorf("maintenance brought %v", fences)
	}
}
