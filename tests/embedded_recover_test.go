//go:build long || system

package tests

import (
	"os"
	"testing"

	"baton/internal/etcdmember"
	"baton/tests/harness"
)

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
		g.WaitLog(c, "etcd has no majority") // until its election timeout, it believes that it has one
		wantEtcdRefusal(t, a.Run("etcd", "recover", "--confirm"), 1, "holds no data")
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
