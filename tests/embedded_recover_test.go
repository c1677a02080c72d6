package tests

import (
	"os"
	"strings"
	"testing"

	"baton/internal/etcdmember"
	"baton/tests/harness"
)

func etcdPairs(nodes ...*harness.Node) string {
	var pairs []string
	for _, n := range nodes {
		pairs = append(pairs, n.Name+"="+n.Host.IP4.String())
	}
	return strings.Join(pairs, ",")
}

// joinEtcd adds the members of nodes whose baton runs, and waits for their votes.
func joinEtcd(g *harness.Group, nodes ...*harness.Node) {
	for _, n := range nodes {
		g.MustRun("etcd", "add", n.Name, n.Host.IP4.String())
		g.WaitResult(n.Name+" to vote", succeeds, "etcd", "members")
	}
}

// embeddedLedByA has three members, each of which may serve.
func embeddedLedByA(t *testing.T) (g *harness.Group, a, b, c *harness.Node) {
	g = embeddedGroup(t)
	a, b, c = g.Nodes[0], g.Nodes[1], g.Nodes[2]
	c.Set(harness.Settings{"witness_only": false})
	g.Start()
	if g.WaitSteady() != a {
		g.MustRun("switchover", "--to", "a")
		g.WaitSteady()
	}
	waitEtcdWhole(g, a)
	return g, a, b, c
}

func TestEmbeddedRecoveryUnderANodeThatServesOn(t *testing.T) {
	t.Parallel()
	g, a, b, c := embeddedLedByA(t)
	term := g.Status().Term
	g.Undisturbed(0, func() {
		for _, n := range []*harness.Node{a, b} {
			n.Freeze(etcdmember.ProcessName)
		}
		for _, n := range []*harness.Node{a, b} {
			g.Must(os.RemoveAll(n.Path("data")))
			n.Kill(etcdmember.ProcessName)
		}
		g.WaitLog(a, "run `baton etcd recover` on c")
		wantEtcdRefusal(t, a.Run("etcd", "recover", "--confirm"), 1, "holds no data")
		g.WaitLog(c, "etcd has no majority")
		wantEtcdRefusal(t, g.Run("etcd", "replace", "a"), 1, "`baton etcd recover`")
		wantEtcdRefusal(t, c.Run("etcd", "recover", "--confirm"), 0, "c is now etcd's only member")
		joinEtcd(g, a, b)
	})
	if s := g.Status(); s.Active != "a" || s.Term != term {
		t.Errorf("a did not keep term %d: %v", term, s)
	}
	c.PowerOff() // the other two are now a majority by themselves
	g.WaitResult("a switchover without c", succeeds, "switchover", "--to", "b")
}

func TestEmbeddedMemberInAnOldFileFoundsNoSecondCluster(t *testing.T) {
	t.Parallel()
	g := embeddedGroup(t)
	g.Start()
	c := g.Node("c")
	waitEtcdWhole(g, g.WaitSteady())
	c.Stop()
	g.Must(os.RemoveAll(c.Path("data")))
	c.Set(harness.Settings{"etcd.embedded.members": etcdPairs(c)})
	c.Start()
	g.WaitLog(c, "other members call it")
}
