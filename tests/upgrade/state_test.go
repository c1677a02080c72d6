//go:build system

package upgrade

import (
	"encoding/json"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"baton/internal/sim/lab"
	"baton/internal/status"
	"baton/tests/harness"
)

func TestSystemFrozenTermAndPinnedAddressesPassToTheOtherRelease(t *testing.T) {
	bothWays(t, func(t *testing.T, r releases) {
		g, a, b := r.start(t, harness.Options{
			Nodes: 2, Addresses: []netip.Addr{lab.Floating4(0), lab.Floating6(0)}, Settings: harness.Settings{"takeover": "in_sync"},
		}, "b")
		mark := len(g.Hooks())
		moves := len(g.History())
		mustRun(t, a, "pause")
		for _, n := range g.Nodes {
			n.Stop()
			n.Binary = r.to
		}
		g.Start()
		g.WaitStatus("both to be back", func(s harness.Status) bool { return s.Member(a).FitActive && s.Member(b).FitActive })
		mustRun(t, a, "resume")
		if active := g.WaitSteady(); active != a {
			t.Fatalf("%s is active", active)
		}
		// The old release does not record which become_clustered the standbys passed, so the new one may run its own.
		recheck := func(run harness.HookRun) bool { return r.from != "" && run.Hook == harness.BecomeClustered }
		if ran, moved := slices.DeleteFunc(g.Hooks()[mark:], recheck), g.History()[moves:]; len(ran)+len(moved) > 0 {
			t.Errorf("the change of release ran %v, and moved %v", ran, moved)
		}

		// The addresses have a lifetime again, and b has kept its right.
		a.Freeze()
		a.Kill()
		g.WaitReleased(a)
		g.WaitActive(b)
	})
}

func TestSystemServiceLeftActiveIsDemotedByTheOtherRelease(t *testing.T) {
	bothWays(t, func(t *testing.T, r releases) {
		g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
		a := g.Node("a")
		a.Binary = r.from
		g.StartWithActive(a)
		a.Freeze()
		a.Kill()
		g.WaitReleased(a)
		wantRuns(t, g, a, harness.BecomeStandby, 0)

		// Without etcd, only run_dir can tell it.
		g.StopEtcd()
		a.Binary = r.to
		a.Start()
		g.WaitHook(a, harness.BecomeStandby, 1)
		g.StartEtcd()
		g.WaitActive(a)
	})
}

func TestSystemEmbeddedDataAndRecordsOpenWithTheOtherRelease(t *testing.T) {
	bothWays(t, func(t *testing.T, r releases) {
		g := harness.New(t, harness.Options{EtcdMembers: harness.None, Manual: true, Settings: harness.Settings{"lease_ttl": harness.ElectionLeaseTTL}})
		a, b, c := g.Node("a"), g.Node("b"), g.Node("c")
		embedded := harness.Settings{
			"etcd.embedded.members":  map[string]netip.Addr{"a": a.Host.IP4, "b": b.Host.IP4, "c": c.Host.IP4},
			"etcd.embedded.data_dir": "data", "etcd.embedded.insecure": true,
		}
		g.Set(embedded)
		g.SetOperator(embedded)
		for _, n := range g.Nodes {
			n.Binary = r.from
		}
		g.Start()
		mustRun(t, g.WaitSteady(), "data", "put", "colour", "green")
		mustRun(t, a, "switchover")
		g.WaitSteady()
		mustRun(t, a, "maintenance", "c", "on")
		mustRun(t, a, "set", "stopped")
		history := func() (terms []status.Term) {
			g.Must(json.Unmarshal([]byte(mustRun(t, a, "history", "--json")), &terms))
			return terms
		}
		before, term := history(), g.Status().Term

		// First a and b change, so that etcd's members are of both releases.
		for _, n := range g.Nodes {
			n.PowerOff()
		}
		a.Binary, b.Binary = r.to, r.to
		for _, n := range g.Nodes {
			n.PowerOn()
		}
		g.Start()
		g.WaitResult("all etcd members to serve", func(r harness.Result) bool { return r.Code == 0 }, "etcd", "members")
		var report status.Report
		g.Must(json.Unmarshal([]byte(mustRun(t, a, "status", "--json")), &report))
		if report.State != "stopped" || report.Term != term || !slices.Equal(report.Maintenance, []string{"c"}) {
			t.Errorf("want term %d, stopped, with c in maintenance; got %+v", term, report)
		}
		if after := history(); len(before) < 2 || !reflect.DeepEqual(before, after) {
			t.Errorf("the history was %+v, and is %+v", before, after)
		}
		if value := mustRun(t, a, "data", "get", "colour"); value != "green" {
			t.Errorf("the shared value is %q", value)
		}
		mustRun(t, a, "set", "started", "--timeout", "0") // the nodes join only once their old leases have run out
		g.WaitActive(a, b)
		if now := g.Status().Term; now <= term {
			t.Errorf("term %d follows term %d", now, term)
		}
	})
}
