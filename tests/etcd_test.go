package tests

import (
	"testing"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// With witnesses the active needs no etcd, so most tests here turn them off:
// an active that keeps serving then proves that its etcd client does.

// wantCleanHandover stops the active, and checks that the very next term serves, with no fence.
func wantCleanHandover(t *testing.T, g *harness.Group, old *harness.Node) {
	t.Helper()
	term, hooks := g.Status().Term, len(g.Hooks())
	old.Stop()
	g.WaitSuccessor(old)
	if got := g.Status().Term; got != term+1 {
		t.Errorf("term %d followed term %d", got, term)
	}
	if fences := g.Hooks()[hooks:].Of(harness.TriggerFence); len(fences) > 0 {
		t.Errorf("a clean stop brought %v", fences)
	}
}

func TestEtcdEndpointDropsPackets(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, EtcdMembers: 3, Settings: leaseRuleOnly()})
	active := g.WaitSteady()
	// Each in turn, since only the one in use matters.
	for _, m := range g.Etcd.Members {
		g.Undisturbed(harness.LeaseTTL*3/2, func() {
			g.Unblock()
			for _, n := range g.Nodes {
				g.Block(lab.Between(n.Host, m.Host)...)
			}
		})
	}
	wantCleanHandover(t, g, active)
}

func TestEtcdEndpointDoesNotResolve(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: leaseRuleOnly()})
	silent := g.AddHost("silent")
	g.Must(silent.Cut())
	g.Set(harness.Settings{"etcd.endpoints": append([]string{"etcd.invalid:2379", silent.IP4.String() + ":2379"}, g.Etcd.Endpoints()...)})
	g.Start()
	active := g.WaitSteady()
	g.Undisturbed(harness.LeaseTTL*3/2, nil)
	wantCleanHandover(t, g, active)
}

func TestEtcdMembersRestartOneByOne(t *testing.T) {
	t.Parallel()
	// The default lease_ttl, which is meant to outlast an election in etcd.
	const ttl = 5 * time.Second
	g := harness.New(t, harness.Options{Nodes: 2, EtcdMembers: 3, Settings: harness.Settings{"heartbeat.listen": "off", "lease_ttl": ttl}})
	active := g.WaitSteady()
	g.Undisturbed(ttl, func() {
		for _, m := range g.Etcd.Members {
			g.Note("%s restarts", m.Host.Name)
			g.Must(m.Stop(), m.Start(), m.Ready(g.Context()))
		}
	})
	wantCleanHandover(t, g, active)
}

func TestEtcdRestartsTenTimesUnderWitnesses(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, ManualEtcd: true, Settings: harness.RoomyTimings()})
	for _, n := range g.Nodes {
		g.WaitLog(n, g.Etcd.Endpoints()[0])
	}
	g.StartEtcd()
	active, etcd := g.WaitSteady(), g.EtcdClient()
	g.Undisturbed(0, func() {
		for range 10 {
			g.StopEtcd()
			g.StartEtcd()
			// Only an active that has reconnected can put the lock back.
			g.Wait("the lock to be deleted", func() bool {
				_, err := etcd.Delete(g.Context(), harness.Key("leader"))
				return err == nil
			})
			waitLockOf(t, g, etcd, active)
		}
	})
	wantCleanHandover(t, g, active)
}
