//go:build long || system

package tests

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// rideOutEtcdOutage watches on after etcd's return for as long as old leases can run.
func rideOutEtcdOutage(t *testing.T, g *harness.Group, outage time.Duration) {
	t.Helper()
	g.WaitSteady()
	before := storedTerm(g)
	wantUnnoticed(t, g, 2*before.Timings.LeaseTTL, func() {
		g.StopEtcd()
		time.Sleep(outage)
		g.StartEtcd()
		g.WaitSteady()
	})
	if after := g.Status().Term; after != before.Number {
		t.Errorf("the term went from %d to %d", before.Number, after)
	}
}

func TestOutageOfAllEtcdGoesUnnoticed(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{})
	rideOutEtcdOutage(t, g, 3*harness.LeaseTTL)
	wantCleanHandover(t, g, g.WaitSteady())
}

func TestOutageGraceBoundsServingWithoutEtcd(t *testing.T) {
	t.Parallel()
	for _, grace := range []time.Duration{0, 5 * time.Second} {
		t.Run(grace.String(), func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Nodes: 2, Settings: harness.Settings{"outage_grace": grace}})
			active := g.WaitSteady()
			g.StopEtcd()
			stopped := time.Now()
			demotion := g.WaitHook(active, harness.BecomeStandby, 1)
			if served := demotion.Begin.Sub(stopped); grace > 0 && served < harness.LeaseTTL {
				t.Errorf("it let go after %s, as if there were no grace", served)
			}
			g.WaitLog(active, "outage_grace")
			if holders := g.History().Holders(g.Addresses[0]); len(holders) > 0 {
				t.Errorf("%v holds the address with no etcd", holders)
			}
			g.StartEtcd()
			g.WaitActive()
		})
	}
}

func TestOutageOfAStandbyAndEtcdsLeaderSparesTheActive(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{EtcdMembers: 3, Settings: harness.Settings{"lease_ttl": harness.ElectionLeaseTTL}})
	active := g.WaitSteady()
	lost, leader, term := g.Others(active)[0], g.EtcdLeader(), g.Status().Term
	g.Block(lab.Rule{From: lost.Host}, lab.Rule{To: lost.Host}, lab.Rule{From: leader.Host}, lab.Rule{To: leader.Host})
	g.Stays(harness.ElectionLeaseTTL, "the active holds the address", active.Holds)
	s := g.WaitStatus("the lost witness to be dropped", func(s harness.Status) bool { return !s.Member(lost).Witness })
	if s.Active != active.Name || s.Term != term || !s.Member(g.Others(active, lost)[0]).Witness {
		t.Errorf("%s should go on in term %d with the other witness: %s", active, term, s)
	}
	if runs := g.Hooks().Of(harness.BecomeActive, harness.BecomeStandby, harness.TriggerFence); len(runs) != 1 || len(g.History()) != 1 {
		t.Errorf("hooks %v, and the address went %v", runs, g.History().Moves())
	}
}

func TestOutageForTheActiveAloneMakesItGiveWay(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{})
	old := g.WaitSteady()
	g.Block(lab.Between(old.Host, g.Etcd.Members[0].Host)...)
	next := g.WaitSuccessor(old)
	g.WaitHook(old, harness.BecomeStandby, 1)
	g.Unblock()
	if active := g.WaitSteady(); active != next {
		t.Errorf("%s is active, want %s", active, next)
	}
}

// wantRewrittenTerm checks that the group rides out lose, which makes etcd forget, and works afterwards.
func wantRewrittenTerm(t *testing.T, g *harness.Group, lose func()) {
	t.Helper()
	active, before := g.WaitSteady(), g.Status().Term
	wantUnnoticed(t, g, 2*harness.LeaseTTL, func() {
		lose()
		g.StartEtcd()
		if s := waitStatusWarning(g, "wiped or restored"); s.Term <= before {
			t.Errorf("the term was %d and must grow: %s", before, s)
		}
		g.WaitSteady()
	})
	wantCleanHandover(t, g, active)
}

func TestOutageThatWipesEtcdGoesUnnoticed(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{})
	wantRewrittenTerm(t, g, func() { g.Must(g.Etcd.Wipe()) })
}

func TestOutageThatRestoresAnOldEtcdGoesUnnoticed(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{})
	first, member, backup := g.WaitSteady(), g.Etcd.Members[0], filepath.Join(g.Dir, "backup")
	g.StopEtcd()
	g.Must(os.CopyFS(backup, os.DirFS(member.DataDir)))
	g.StartEtcd()
	g.WaitSteady()
	// The backup now names the wrong holder, and an instance that is gone.
	first.Stop()
	g.WaitSuccessor(first)
	first.Start()
	wantRewrittenTerm(t, g, func() { g.Must(member.Wipe(), os.Rename(backup, member.DataDir)) })
}

func TestOutageOfSpaceInEtcdGoesUnnoticed(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Etcd: lab.EtcdOptions{QuotaBytes: 1 << 20}})
	etcd := g.EtcdClient()
	wantUnnoticed(t, g, 3*harness.LeaseTTL, func() {
		g.Wait("etcd to be full", func() bool {
			_, err := etcd.Put(g.Context(), "/ballast", string(make([]byte, 200<<10)))
			return errors.Is(err, rpctypes.ErrNoSpace)
		})
	})
	waitStatusWarning(g, "NOSPACE", "alarm disarm")
}
