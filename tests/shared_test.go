// What the quick tests share with those behind the tag long.

package tests

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"baton/internal/status"
	"baton/tests/harness"
)

// waitStatusWarning waits until one of status's warnings has all the phrases.
func waitStatusWarning(g *harness.Group, phrases ...string) harness.Status {
	return g.WaitStatus(fmt.Sprintf("a warning with %q", phrases), func(s harness.Status) bool {
		var report status.Report
		g.Must(json.Unmarshal(s.Raw, &report))
		return slices.ContainsFunc(report.Warnings, func(warning string) bool {
			return !slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(warning, phrase) })
		})
	})
}

// wantUnnoticed runs trouble in a steady group, and checks that no hook runs, the
// address stays and a client loses nothing, during it and for the time after.
func wantUnnoticed(t *testing.T, g *harness.Group, after time.Duration, trouble func()) {
	t.Helper()
	active := g.WaitSteady()
	client := g.StartClient(g.Addresses[0])
	g.WaitAnswer(client, active)
	g.Undisturbed(after, trouble)
	g.WaitAnswer(client, active)
	client.Stop()
	if outages := client.Outages(); len(outages) > 0 {
		t.Errorf("the client saw %v", outages)
	}
	if s := g.Status(); s.Active != active.Name {
		t.Errorf("%s should still be active: %s", active, s)
	}
}

// leaseRuleOnly leaves the active with no witnesses, so that it serves only while etcd confirms its lock.
func leaseRuleOnly() harness.Settings { return harness.Settings{"heartbeat.listen": "off"} }

// waitLockOf waits for the lock to exist, and checks that it is leased and holds the node's bare name.
func waitLockOf(t *testing.T, g *harness.Group, etcd *clientv3.Client, n *harness.Node) (lock *mvccpb.KeyValue) {
	t.Helper()
	g.Wait("the lock to be taken", func() bool {
		reply, err := etcd.Get(g.Context(), harness.Key("leader"))
		if err == nil && len(reply.Kvs) > 0 {
			lock = reply.Kvs[0]
		}
		return lock != nil
	})
	if string(lock.Value) != n.Name || lock.Lease == 0 {
		t.Fatalf("the lock holds %q on lease %x, want %q on a lease", lock.Value, lock.Lease, n.Name)
	}
	return lock
}

// pastEveryTimer outlasts the lease, the deadline and the address's kernel lifetime.
const pastEveryTimer = 2*harness.LeaseTTL + time.Second

func waitReport(g *harness.Group, what string, holds func(status.Report) bool) {
	g.WaitStatus(what, func(s harness.Status) bool {
		var report status.Report
		g.Must(json.Unmarshal(s.Raw, &report))
		return holds(report)
	})
}
