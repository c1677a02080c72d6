//go:build system

package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"baton/internal/etcdmember"
	"baton/tests/harness"
)

// The files of a and of the operator list a alone throughout, and those of b and c never list d and e.
func TestSystemEmbeddedGrowsToFiveAndShrinksToOne(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 5, EtcdMembers: harness.None, Manual: true, Settings: harness.Settings{"lease_ttl": harness.ElectionLeaseTTL}})
	listing := func(count int) harness.Settings {
		return harness.Settings{"etcd.embedded.members": etcdPairs(g.Nodes[:count]...), "etcd.embedded.data_dir": "data", "etcd.embedded.insecure": true}
	}
	for i, n := range g.Nodes {
		n.Set(listing(i + 1 + i%2))
		n.Set(harness.Settings{"witness_only": i > 0})
	}
	a, b, c, d, e := g.Nodes[0], g.Nodes[1], g.Nodes[2], g.Nodes[3], g.Nodes[4]
	g.SetOperator(listing(1))
	a.Start()
	g.WaitHook(a, harness.BecomeDeclustered, 1)
	client, term := g.StartClient(g.Addresses[0]), g.Status().Term
	g.WaitAnswer(client, a)
	wantMembers := func(count int) {
		g.WaitResult(fmt.Sprint(count, " members"), func(r harness.Result) bool { return r.Code == 0 && strings.Count(r.Stdout, "\n") == 1+count }, "etcd", "members")
	}
	g.Undisturbed(0, func() {
		g.MustRun("etcd", "add", "typo", "192.0.2.99")
		g.MustRun("data", "put", "key", "written beside a member that never starts", "--node", "a")
		g.MustRun("etcd", "remove", "typo")
		for _, n := range g.Nodes[1:] {
			n.Start()
			joinEtcd(g, n)
		}
		wantMembers(5)

		leadEtcd(g, b)
		for _, n := range []*harness.Node{d, e} {
			n.PowerOff()
			g.WaitStatus(n.Name+" to be dropped as a witness", func(s harness.Status) bool { return s.Active == "a" && !s.Member(n).Witness })
		}
		wantEtcdRefusal(t, g.Run("etcd", "remove", "c"), 1, "no majority (down: d, e)")
		for _, n := range []*harness.Node{d, e, c, b} {
			g.MustRun("etcd", "remove", n.Name)
		}
		wantMembers(1)
		wantEtcdRefusal(t, g.Run("etcd", "remove", "a"), 1, "last member")
		g.WaitLog(c, "has left its cluster")
		joinEtcd(g, c)
	})
	g.WaitAnswer(client, a)
	if got := g.Status().Term; got != term {
		t.Errorf("term %d became %d", term, got)
	}

	a.Stop()
	a.Set(harness.Settings{"etcd.embedded.members": etcdPairs(a, b, c)})
	a.Start()
	g.WaitStatus("a to serve with its new file", func(s harness.Status) bool { return s.Active == "a" && s.Term == term+1 })
}

// The survivor's copy has a's term, and only its baton knows of b's. Then the lost hosts come back, with a majority of the old cluster.
func TestSystemEmbeddedRecoveryFromACopyThatIsBehind(t *testing.T) {
	t.Parallel()
	g, a, b, c := embeddedLedByA(t)
	leadEtcd(g, b)
	c.Freeze(etcdmember.ProcessName)
	g.MustRun("switchover", "--to", "b")
	lost := g.WaitStatus("c to be b's witness", func(s harness.Status) bool { return s.Active == "b" && s.Member(c).Witness }).Term
	a.PowerOff()
	b.PowerOff()
	c.Kill(etcdmember.ProcessName)
	mark := len(g.Hooks())

	g.WaitLog(c, "run `baton etcd recover` on this host")
	wantEtcdRefusal(t, c.Run("etcd", "recover"), 2, "held (a); in sync: a b c")
	wantEtcdRefusal(t, c.Run("etcd", "recover", "--confirm"), 0, "baton etcd add a ")
	s := g.WaitStatus("c to serve", func(s harness.Status) bool { return s.Active == "c" })
	fencedB := func(run harness.HookRun) bool { return run.Env["BATON_FENCE_TARGET"] == "b" }
	if fenced := slices.ContainsFunc(g.Hooks()[mark:], fencedB); !fenced || s.Term != lost+1 {
		t.Errorf("c serves in term %d, after b's term %d; b was fenced: %t", s.Term, lost, fenced)
	}

	for _, n := range []*harness.Node{a, b} {
		n.PowerOn()
		n.Start()
	}
	for _, n := range []*harness.Node{a, b} {
		g.WaitLog(n, "run `baton etcd add "+n.Name)
		if _, err := os.Stat(n.Path("data/member")); err == nil {
			t.Errorf("%s still has the old cluster's data in use", n)
		}
	}
	joinEtcd(g, a, b)
	if g.WaitSteady() != c || g.Status().Term != s.Term {
		t.Errorf("the role did not stay with c in term %d: %v", s.Term, g.Status())
	}
}

// No baton runs across the loss, so all that the group knows afterwards is from the snapshot.
func TestSystemEmbeddedSnapshotIsRestored(t *testing.T) {
	t.Parallel()
	g, _, b, c := embeddedLedByA(t)
	g.MustRun("data", "put", "term", "kept", "--node", "a")
	b.SetFitness(true, false)
	term := g.WaitStatus("b to be out of sync", func(s harness.Status) bool { return !s.Member(b).InSync }).Term
	file := filepath.Join(g.Dir, "snapshot")
	g.MustRun("etcd", "snapshot", file)
	wantEtcdRefusal(t, g.Run("etcd", "snapshot", file), 1, "never overwritten")
	for _, n := range g.Nodes {
		n.PowerOff()
	}
	for _, n := range g.Nodes {
		g.Must(os.RemoveAll(n.Path("data")))
		n.Set(harness.Settings{"takeover": "in_sync"})
	}
	b.PowerOn()
	c.PowerOn()
	wantEtcdRefusal(t, b.Run("etcd", "recover", "--from", b.ConfigFile, "--confirm"), 1, "checksum")
	wantEtcdRefusal(t, b.Run("etcd", "recover", "--from", file, "--paused", "--confirm"), 0, fmt.Sprintf("term %d, held (a); in sync: a c", term))
	b.SetFit(true)
	c.SetFit(true)
	b.Start()
	c.Start()
	g.WaitStatus("a paused group", func(s harness.Status) bool { return s.Paused && len(s.Members) == 2 })
	joinEtcd(g, c)
	g.MustRun("resume", "--timeout", "0")
	if s := g.WaitStatus("a successor", func(s harness.Status) bool { return s.Active != "" }); s.Active != "c" || s.Term != term+1 {
		t.Errorf("want c, which was in sync, in term %d: %v", term+1, s)
	}
	if got := g.MustRun("data", "get", "term"); strings.TrimSpace(got) != "kept" {
		t.Errorf("the shared data is %q", got)
	}
}
