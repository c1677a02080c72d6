//go:build long || system

package tests

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"baton/internal/record"
	"baton/internal/sim/lab"
	"baton/tests/harness"
)

var keyWalks = []keyWalk{timingKeys, hookKeys, healthKeys, policyKeys, identityKeys, etcdKeys, embeddedKeys}

func failsOverWhenCut(t *testing.T, g *harness.Group, a, b *harness.Node) {
	a.Cut()
	g.WaitActive(b)
	g.WaitHook(a, harness.BecomeStandby, 1)
	wantOneMove(t, g, a, b)
}

var timingKeys = keyWalk{
	name: "timings",
	steps: []keyStep{
		{key: "lease_ttl", value: "20s", inForce: published(func(m record.Member) bool { return m.Timings.LeaseTTL == 20*time.Second })},
		{key: "failover_timeout", value: "10s", inForce: published(func(m record.Member) bool { return m.Timings.FailoverTimeout == 10*time.Second })},
		{key: "failover_timeout", value: "3s", inForce: published(func(m record.Member) bool { return m.Timings.FailoverTimeout == 3*time.Second })},
		{key: "lease_ttl", value: "4s", inForce: published(func(m record.Member) bool { return m.Timings.LeaseTTL == 4*time.Second })},
		{key: "outage_grace", value: 0, inForce: published(func(m record.Member) bool { return m.Timings.Grace == 0 })},
		{key: "cluster_deadman", value: "1h"},
		{key: "heartbeat.listen", applies: onRestart, value: "off"},
		{key: "heartbeat.listen", applies: onRestart, value: ":7946"},
		{
			key: "heartbeat.advertise", value: perNode(func(_ *harness.Group, n *harness.Node) any { return n.Host.IP6.String() }),
			inForce: published(func(m record.Member) bool { return m.Heartbeat.Addr().Is6() }),
		},
		{key: "fence.wait", value: "30s", inForce: func(g *harness.Group, _ *harness.Node) bool { return storedTerm(g).Fencing.Wait == 30*time.Second }},
		{key: "fence.wait", value: "1s", inForce: published(func(m record.Member) bool { return m.Fencing.Wait == time.Second })},
		{key: "vip.probe", value: false},
	},
	proof: func(t *testing.T, g *harness.Group, a, b *harness.Node) {
		b.SetFitness(true, false)
		g.Undisturbed(2*harness.ClusterDeadman, nil) // b still counts
		failsOverWhenCut(t, g, a, b)
		if got, want := storedTerm(g).Timings, (record.Timings{FailoverTimeout: 3 * time.Second, LeaseTTL: 4 * time.Second}); got != want {
			t.Errorf("the next term has the timings %+v, want %+v", got, want)
		}
	},
}

var everyHook = []harness.Hook{
	harness.BecomeActive, harness.BecomeStandby, harness.BecomeClustered, harness.BecomeDeclustered,
	harness.TriggerFence, harness.Restart, harness.SelfFence, harness.DataChanged,
}

func hookStep(hook harness.Hook) keyStep {
	return keyStep{key: "hooks." + string(hook), value: perNode(func(_ *harness.Group, n *harness.Node) any { return editedHook(n, hook) })}
}

var hookKeys = keyWalk{
	name: "hooks",
	prepare: func(_ *testing.T, g *harness.Group) {
		for _, hook := range everyHook {
			g.SetHook(hook, `echo "$1 $2" >>../ran`)
		}
	},
	steps: []keyStep{
		{key: "hooks.trigger_fence", value: nil, inForce: published(func(m record.Member) bool { return !m.CanFence })},
		{key: "fence.agents", value: perNode(brokenAgent), inForce: published(func(m record.Member) bool { return m.CanFence })},
		{key: "hooks.become_active", value: nil},
		{key: "hooks.become_clustered", value: nil},
		hookStep(harness.BecomeActive), hookStep(harness.BecomeStandby), hookStep(harness.BecomeClustered), hookStep(harness.BecomeDeclustered),
		hookStep(harness.TriggerFence), hookStep(harness.Restart), hookStep(harness.SelfFence), hookStep(harness.DataChanged),
		{key: "hooks.notify", value: `echo "$BATON_STATE" >>notified`},
		{key: "hooks.timeout", value: "40s", inForce: func(g *harness.Group, _ *harness.Node) bool { return storedTerm(g).Fencing.Wait == 40*time.Second }},
		{key: "max_restart", value: 2},
		{key: "vip.before_hook", value: true},
	},
	proof: func(t *testing.T, g *harness.Group, a, b *harness.Node) {
		runData(t, a, "put", "key", "value")
		g.WaitHook(b, harness.DataChanged, 1)
		promotion, promote := g.Gate()
		b.SetHook(harness.BecomeActive, `echo "$1 $2" >>../ran; `+promotion)
		a.SetHook(harness.Restart, `echo "$1 $2" >>../ran; exit 1`)
		a.SetHook(harness.BecomeStandby, `echo "$1 $2" >>../ran; exit 1`)
		a.SetFit(false)
		g.WaitHookBegin(b, harness.BecomeActive, 1)
		if !b.Holds() {
			t.Error("b's become_active began without the address")
		}
		promote()
		wantRuns(t, g, a, harness.Restart, 2)
		g.Wait("b's notify to run", func() bool { return strings.HasSuffix(strings.TrimSpace(nodeFile(b, "notified")), "active") })
		for _, hook := range everyHook {
			g.Wait("the edited "+string(hook)+" to run", func() bool { return strings.Contains(nodeFile(a, "../ran"), string(hook)+" edited") })
		}
	},
}

// commandStep sets a command that leaves a file named after its key, and then runs the script.
func commandStep(key, script string, with harness.Settings) keyStep {
	return keyStep{
		key: key, value: "echo ran >" + key + "; " + script, with: with,
		inForce: func(_ *harness.Group, n *harness.Node) bool { return nodeFile(n, key) != "" },
	}
}

var healthKeys = keyWalk{
	name:    "health and logs",
	prepare: func(_ *testing.T, g *harness.Group) { g.Set(withHTTP()); writeHTTPSecrets(g) },
	steps: []keyStep{
		{key: "health.interval", value: "500ms"},
		{key: "health.rise", value: 2},
		{key: "when_all_unfit", value: "keep"},
		{key: "health.deadman", value: "1h", inForce: hasDeadman(time.Hour)},
		{key: "health.deadman", value: "4s", inForce: hasDeadman(4 * time.Second)},
		commandStep("health.standby", "true", nil),
		commandStep("health.active", "sleep 0.5", nil),
		{key: "health.active", value: nil, with: harness.Settings{"health.standby": nil}},
		commandStep("health.check_health", "test -e unfit || exit 3", nil),
		{key: "health.position", value: "echo 1", inForce: published(func(m record.Member) bool { return m.HasPosition })},
		{key: "http.listen", applies: onRestart, value: ":8009"},
		{key: "http.tls.cert", value: inGroupFolder("web/cert"), with: harness.Settings{"http.tls.key": inGroupFolder("web/key"), "http.token_file": inGroupFolder("token")}},
		{key: "http.tls.key", applies: never, value: nil},
		{key: "http.token_file", value: nil},
		{key: "log.format", applies: onRestart, value: "json"},
		{key: "log.level", value: "debug"},
	},
	proof: func(t *testing.T, g *harness.Group, a, b *harness.Node) {
		a.Script("unfit", "")
		g.WaitActive(b)
		wantOneMove(t, g, a, b)
	},
}

func hasDeadman(want time.Duration) func(*harness.Group, *harness.Node) bool {
	return func(g *harness.Group, n *harness.Node) bool {
		code, body := httpGet(g, nodeURL(n, "/overview"))
		return code == http.StatusOK && strings.Contains(body, fmt.Sprintf(`"deadman":%g,`, want.Seconds()))
	}
}

var policyKeys = keyWalk{
	name: "policy",
	steps: []keyStep{
		{
			key: "priority", value: perNode(func(g *harness.Group, n *harness.Node) any { return 1 + slices.Index(g.Nodes, n) }),
			inForce: published(func(m record.Member) bool { return m.Priority > 0 }),
		},
		{key: "failback_after", value: "1h", inForce: published(func(m record.Member) bool { return m.Failback.After == time.Hour })},
		{key: "takeover", value: "on_demand", inForce: published(func(m record.Member) bool { return m.Takeover == record.TakeoverOnDemand })},
		{key: "takeover", value: "in_sync", inForce: published(func(m record.Member) bool { return m.Takeover == record.TakeoverInSync })},
		{key: "max_relocate", value: 0},
		{key: "stack", value: []map[string]string{{"start": "true", "stop": "true"}}},
		{key: "resources.cpu", value: 2, inForce: published(func(m record.Member) bool { return m.Needs.MilliCPU == 2000 })},
		{key: "resources.memory", value: "2GiB", inForce: published(func(m record.Member) bool { return m.Needs.Memory == 2<<30 })},
		{key: "capacity.cpu", value: 1, inForce: published(func(m record.Member) bool { return m.Capacity.MilliCPU == 1000 })},
		// Too little for the service that already runs.
		{key: "capacity.memory", value: "1GiB", inForce: published(func(m record.Member) bool { return m.Capacity.Memory == 1<<30 })},
		{key: "best_effort", value: true, inForce: published(func(m record.Member) bool { return m.BestEffort })},
		{key: "capacity.memory", value: "4GiB", inForce: published(func(m record.Member) bool { return m.Capacity.Memory == 4<<30 })},
		{key: "min_failures_tolerated", value: 5}, // more than there are nodes, which does not stop a service that has started
		{key: "start_order", value: 7},
		{key: "max_starts", value: 1},
		{key: "app_version", value: "2", inForce: published(func(m record.Member) bool { return m.AppVersion == "2" })},
		{key: "on_shutdown", value: "migrate"},
		{key: "on_shutdown", value: "freeze"},
	},
	proof: func(t *testing.T, g *harness.Group, a, b *harness.Node) {
		// This move is what the setting asks for.
		changeByReload(g, a, harness.Settings{"failback_after": "1s"})
		g.WaitActive(b)
		wantOneMove(t, g, a, b)
		g.WaitSteady()
		g.Undisturbed(0, b.Stop)
	},
}

func inNodeFolder(name string) perNode {
	return func(_ *harness.Group, n *harness.Node) any { return n.Path(name) }
}

var identityKeys = keyWalk{
	name: "identity and host",
	prepare: func(_ *testing.T, g *harness.Group) {
		for _, n := range g.Nodes {
			n.Script("no-watchdog", "")
		}
	},
	steps: []keyStep{
		{key: "vip.interface", applies: onRestart, value: lab.ServiceLink},
		{key: "fence.ports", applies: onRestart, value: "5432, 53/udp"},
		{key: "fence.watchdog.device", applies: afterTheTerm, value: inNodeFolder("no-watchdog")},
		{key: "fence.watchdog.timeout", applies: onRestart, value: "30s", with: harness.Settings{"fence.watchdog.device": "off"}},
		{key: "node", applies: afterTheTerm, value: "z"},
		{key: "witness_only", applies: afterTheTerm, value: true},
		{key: "service", applies: afterTheTerm, value: "other"},
		{key: "run_dir", applies: onRestart, value: inNodeFolder("other-run")},
		{key: "etcd.prefix", applies: afterTheTerm, value: "/other"},
		{key: "vip.addresses", value: lab.Floating4(0).String() + "/24"},
		{key: "vip.addresses", value: lab.Floating4(0)},
		{key: "vip.addresses", value: []map[string]string{{"address": lab.Floating4(0).String(), "interface": lab.ServiceLink}}},
	},
	proof: failsOverWhenCut,
}

func inGroupFolder(name string) perNode {
	return func(g *harness.Group, _ *harness.Node) any { return filepath.Join(g.Dir, name) }
}

func tlsEndpoint(g *harness.Group) string { return g.Etcd.Members[0].Host.IP4.String() + ":2479" }

var etcdKeys = keyWalk{
	name: "etcd",
	prepare: func(t *testing.T, g *harness.Group) {
		ca := issueCertificate(g, nil, "CA")
		for _, folder := range []string{"tls", "next"} {
			mountCertificate(g, filepath.Join(g.Dir, folder), ca, issueCertificate(g, ca, "baton"))
		}
		serveEtcdOverTLS(t, g, tlsEndpoint(g), issueCertificate(g, ca, "etcd", g.Etcd.Members[0].Host.IP4.AsSlice()), ca)
		g.Must(os.WriteFile(filepath.Join(g.Dir, "password"), []byte("secret"), 0o600))
	},
	steps: []keyStep{
		{
			key: "etcd.endpoints", applies: onRestart, value: perNode(func(g *harness.Group, _ *harness.Node) any { return tlsEndpoint(g) }),
			with: harness.Settings{"etcd.tls.ca": inGroupFolder("tls/ca"), "etcd.tls.cert": inGroupFolder("tls/cert"), "etcd.tls.key": inGroupFolder("tls/key")},
		},
		{key: "etcd.tls.ca", applies: onRestart, value: inGroupFolder("next/ca")},
		{key: "etcd.tls.key", applies: afterTheTerm, value: inGroupFolder("missing")},
		{key: "etcd.tls.cert", applies: onRestart, value: inGroupFolder("next/cert"), with: harness.Settings{"etcd.tls.key": inGroupFolder("next/key")}},
		{key: "etcd.username", applies: onRestart, value: "baton", with: harness.Settings{"etcd.password_file": inGroupFolder("password")}},
		{key: "etcd.password_file", applies: afterTheTerm, value: inGroupFolder("missing")},
	},
	proof: failsOverWhenCut,
}

var embeddedKeys = keyWalk{
	name:    "embedded etcd",
	options: harness.Options{EtcdMembers: harness.None},
	prepare: func(_ *testing.T, g *harness.Group) {
		a := g.Node("a")
		settings := harness.Settings{"etcd.embedded.members": "a=" + a.Host.IP4.String(), "etcd.embedded.data_dir": "data", "etcd.embedded.insecure": true}
		g.Set(settings)
		g.SetOperator(settings)
		g.Must(os.Symlink("data", a.Path("same-data")))
	},
	steps: []keyStep{
		{key: "etcd.embedded.insecure", applies: never, value: false},
		{key: "etcd.embedded.data_dir", applies: onRestart, value: "same-data"},
		{key: "etcd.embedded.members", applies: never, value: perNode(func(g *harness.Group, _ *harness.Node) any {
			return fmt.Sprintf("a=%s,b=%s", g.Node("a").Host.IP4, g.Node("b").Host.IP4) // two members are worse than one
		})},
	},
	proof: func(t *testing.T, g *harness.Group, a, b *harness.Node) {
		g.MustRun("switchover")
		wantOneMove(t, g, a, b)
	},
}
