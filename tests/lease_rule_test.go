//go:build long || system

package tests

import (
	"slices"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"baton/tests/harness"
)

// wantFencedHandover checks that the role and the address moved once, with a fence in between.
func wantFencedHandover(t *testing.T, g *harness.Group, old, next *harness.Node) {
	t.Helper()
	want := []string{old.Name + ":become_active", next.Name + ":trigger_fence", next.Name + ":become_active"}
	if got := g.Hooks().Of(harness.BecomeActive, harness.TriggerFence).Names(); !slices.Equal(got, want) {
		t.Errorf("hooks %v, want %v", got, want)
	}
	want = []string{"+" + old.Name, "-" + old.Name, "+" + next.Name}
	if got := g.History().Moves(); !slices.Equal(got, want) {
		t.Errorf("the address went %v, want %v", got, want)
	}
}

func TestLeaseRuleFailsOverOnPowerOff(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Settings: leaseRuleOnly()})
	old := g.WaitSteady()
	client := g.StartClient(g.Addresses[0])
	g.WaitAnswer(client, old)
	old.PowerOff()
	next := g.WaitSuccessor(old)
	g.WaitAnswer(client, next)
	waitLockOf(t, g, g.EtcdClient(), next)
	wantFencedHandover(t, g, old, next)
}

func TestLeaseRuleFailsOverOnCut(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Settings: leaseRuleOnly()})
	old := g.WaitSteady()
	old.Cut()
	next := g.WaitSuccessor(old)
	if demotion, fence := g.WaitHook(old, harness.BecomeStandby, 1), g.WaitHook(next, harness.TriggerFence, 1); demotion.BeginSeq > fence.BeginSeq {
		t.Errorf("%s began to demote itself only after its term was taken", old)
	}
	old.Heal()
	g.WaitStandby(old)
	g.WaitSteady()
	wantFencedHandover(t, g, old, next)
}

func TestLeaseRuleRetiresInEveryEtcdOutageAndServesAfterIt(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, ManualEtcd: true, Settings: leaseRuleOnly()})
	for _, n := range g.Nodes {
		g.WaitLog(n, g.Etcd.Endpoints()[0]) // it has tried, and says where
	}
	if len(g.Hooks())+len(g.History()) > 0 {
		t.Fatalf("before etcd ever ran: hooks %v, addresses %v", g.Hooks(), g.History())
	}
	g.StartEtcd()
	for range 10 {
		active := g.WaitActive()
		demotions, mark := len(g.Hooks().On(active).Of(harness.BecomeStandby)), len(active.Log())
		g.StopEtcd()
		// If the supervisor is late, the guard runs the hook, and knows only of the deadline.
		const why = "its deadline passed: etcd did not confirm its lock in time"
		reason := g.WaitHook(active, harness.BecomeStandby, demotions+1).Env["BATON_REASON"]
		if reason != why && reason != "its deadline passed, and the supervisor does not respond" {
			t.Errorf("the reason for retiring, %q, does not name etcd", reason)
		}
		g.Wait("the log to blame etcd", func() bool { return strings.Contains(active.Log()[mark:], why) })
		if holders := g.History().Holders(g.Addresses[0]); len(holders) > 0 {
			t.Fatalf("%v hold the address after the demotion", holders)
		}
		g.StartEtcd()
	}
	g.WaitSteady()
	for _, n := range g.Nodes {
		if !n.Running() {
			t.Errorf("%s has exited", n)
		}
	}
}

func TestLeaseRuleRetakesALostLockAndThenWritesNothing(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Settings: leaseRuleOnly()})
	active, etcd := g.WaitSteady(), g.EtcdClient()
	before := g.Status()
	if slices.ContainsFunc(before.Members, func(m harness.Member) bool { return m.Witness }) {
		t.Fatalf("a witness with heartbeats off: %s", before)
	}
	g.Undisturbed(harness.LeaseTTL, func() {
		waitLockOf(t, g, etcd, active)
		_, err := etcd.Delete(g.Context(), harness.Key("leader"))
		g.Must(err)
		_, err = etcd.Revoke(g.Context(), clientv3.LeaseID(waitLockOf(t, g, etcd, active).Lease))
		g.Must(err)
		waitLockOf(t, g, etcd, active)
		g.WaitSteady()
	})
	if after := g.Status(); after.Term != before.Term || after.Active != active.Name {
		t.Errorf("status went from %s to %s", before, after)
	}

	// Raft's index also counts writes that change no key, such as grants and failed transactions.
	written := func() uint64 {
		status, err := etcd.Status(g.Context(), g.Etcd.Endpoints()[0])
		g.Must(err)
		return status.RaftIndex
	}
	idle := written()
	g.Undisturbed(2*harness.LeaseTTL, nil)
	if now := written(); now != idle {
		t.Errorf("an idle group made %d writes", now-idle)
	}
}
