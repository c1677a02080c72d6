//go:build long || system

package tests

import (
	"encoding/json"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"baton/internal/etcdmember"
	"baton/tests/harness"
)

// embeddedGroup has three members without TLS, of which c is witness_only. None is started.
func embeddedGroup(t *testing.T) *harness.Group {
	g := harness.New(t, harness.Options{
		EtcdMembers: harness.None, Manual: true,
		Settings:     harness.Settings{"lease_ttl": harness.ElectionLeaseTTL}, // any standby may be etcd's leader
		NodeSettings: map[string]harness.Settings{"c": {"witness_only": true}},
	})
	settings := embeddedSettings(g.Nodes[0], g.Nodes[1], g.Nodes[2])
	g.Set(settings)
	g.SetOperator(settings)
	return g
}

func embeddedSettings(a, b, c *harness.Node) harness.Settings {
	return harness.Settings{
		"etcd.embedded.members":  map[string]netip.Addr{"a": a.Host.IP4, "b": b.Host.IP4, "c": c.Host.IP4},
		"etcd.embedded.data_dir": "data", "etcd.embedded.insecure": true,
	}
}

// waitEtcdWhole waits until all members serve, and the active node's does not lead.
func waitEtcdWhole(g *harness.Group, active *harness.Node) {
	leads := regexp.MustCompile(`(?m)^(\S+) .* leader$`)
	g.WaitResult("all etcd members to serve, led by another than "+active.Name, func(r harness.Result) bool {
		leader := leads.FindStringSubmatch(r.Stdout)
		return r.Code == 0 && leader != nil && leader[1] != active.Name
	}, "etcd", "members")
}

func succeeds(r harness.Result) bool { return r.Code == 0 }

// leadEtcd has etcd make the node's member its leader.
func leadEtcd(g *harness.Group, leader *harness.Node) {
	endpoint := func(n *harness.Node) string { return n.Host.IP4.String() + ":2379" }
	g.MoveEtcdLeader(endpoint(leader), endpoint(g.Nodes[0]), endpoint(g.Nodes[1]), endpoint(g.Nodes[2]))
}

func wantEtcdRefusal(t *testing.T, r harness.Result, code int, words string) {
	t.Helper()
	if r.Code != code || !strings.Contains(r.Stdout+r.Stderr, words) {
		t.Errorf("want exit status %d and %q, got %v", code, words, r)
	}
}

func TestEmbeddedExampleSurvivesAnyHostAndARestartOfAll(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: harness.None, EtcdMembers: harness.None, NoHooks: true})
	example, err := os.ReadFile("../examples/embedded/baton.yaml")
	g.Must(err, os.WriteFile(g.OperatorConfigFile(), example, 0o644))
	certs := filepath.Join(g.Dir, "certs")
	g.MustRun("certs", "--dir", certs)
	g.MustRun("certs", "--dir", certs, "laptop")
	g.Must(os.Rename(certs+"/laptop", filepath.Join(g.Dir, "tls")))
	addresses := map[string]string{"db1": "192.0.2.21", "db2": "192.0.2.22", "witness": "192.0.2.23"}
	boot := func(n *harness.Node) {
		g.Must(n.Host.AddAddress(netip.MustParseAddr(addresses[n.Name])))
		n.Start()
	}
	for name := range addresses {
		n := g.AddNode(name)
		n.Env = []string{"BATON_NODE=" + name, "BATON_RUN_DIR=" + n.RunDir, "BATON_ETCD_EMBEDDED_DATA_DIR=data"}
		if name == "witness" {
			n.Env = append(n.Env, "BATON_WITNESS_ONLY=true")
		}
		g.Must(os.WriteFile(n.ConfigFile, example, 0o644), os.Rename(filepath.Join(certs, name), n.Path("tls")))
		boot(n)
	}
	whole := func() *harness.Node {
		s := g.WaitStatus("an active node with two witnesses", func(s harness.Status) bool {
			return s.Active != "" && len(slices.DeleteFunc(s.Members, func(m harness.Member) bool { return !m.Witness })) == 2
		})
		waitEtcdWhole(g, g.Node(s.Active))
		return g.WaitActive()
	}
	first := whole()
	wantEtcdRefusal(t, g.Run("status", "--set", "etcd.embedded.members=~", "--endpoints", addresses["db1"],
		"--set", "etcd.tls.cert=~", "--set", "etcd.tls.key=~"), 1, "etcd refused this client")

	first.PowerOff()
	g.WaitSuccessor(first)
	first.PowerOn()
	boot(first)
	second := whole()
	g.Node("witness").PowerOff()
	g.WaitResult("etcd to do without the witness", succeeds, "status")
	g.MustRun("switchover")
	g.WaitSuccessor(second)

	term := g.Status().Term
	for _, n := range g.Nodes {
		n.PowerOff()
	}
	for _, n := range g.Nodes {
		n.PowerOn()
		boot(n)
	}
	g.WaitStatus("a later term", func(s harness.Status) bool { return s.Active != "" && s.Term > term })
}

func TestEmbeddedLeadershipLeavesTheActiveNode(t *testing.T) {
	t.Parallel()
	g := embeddedGroup(t)
	g.Start()
	active := g.WaitSteady()
	g.Undisturbed(0, func() {
		leadEtcd(g, active)
		waitEtcdWhole(g, active)
	})
	for _, n := range g.Nodes {
		n.Stop()
		if strings.Contains(n.Log(), "level=ERROR") || len(n.PIDs()) > 0 {
			t.Errorf("%s logged an error, or left the processes %v", n, n.PIDs())
		}
	}
}

// With one member, a write can only have gone through the node's own.
func TestEmbeddedMemberLivesAsLongAsItIsNeeded(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, EtcdMembers: harness.None, Manual: true, Settings: harness.Settings{"heartbeat.listen": "off"}})
	a := g.Nodes[0]
	settings := harness.Settings{"etcd.embedded.members.a": a.Host.IP4, "etcd.embedded.data_dir": "data", "etcd.embedded.insecure": true}
	a.Set(settings)
	g.SetOperator(settings)
	var term uint64
	restart := func() {
		a.Start()
		term = g.WaitStatus("a new term", func(s harness.Status) bool { return s.Active == "a" && s.Term > term }).Term
	}
	wantReleased := func(term uint64) {
		t.Helper()
		if end := termEnd(g, term); end != "released" {
			t.Errorf("term %d is %s, not released", term, end)
		}
	}
	restart()

	for _, pid := range a.PIDs(harness.Supervisor, harness.Guard, etcdmember.ProcessName) { // as systemd stops a unit
		g.Must(syscall.Kill(pid, syscall.SIGTERM))
	}
	a.WaitExit()
	restart()
	wantReleased(term - 1)

	a.SetHook(harness.BecomeStandby, "sleep 0.5")
	a.Kill(harness.Supervisor)
	g.Wait("the guard and the member to end", func() bool { return len(a.PIDs()) == 0 })
	restart()
	wantReleased(term - 1)

	old := a.PIDs(etcdmember.ProcessName)
	a.Kill(harness.Supervisor)
	restart()
	wantReleased(term - 1)
	g.Wait("the next instance's member to take the place", func() bool {
		now := a.PIDs(etcdmember.ProcessName)
		return len(now) == 1 && now[0] != old[0] && g.Run("etcd", "members").Code == 0
	})

	a.Kill(etcdmember.ProcessName)
	g.WaitLog(a, "etcd member is down")
	g.WaitResult("the member to be restarted", succeeds, "etcd", "members")
}

func termEnd(g *harness.Group, number uint64) string {
	var terms []struct {
		Term  uint64
		State string
	}
	g.Must(json.Unmarshal([]byte(g.MustRun("history", "--json")), &terms))
	for _, term := range terms {
		if term.Term == number {
			return term.State
		}
	}
	return "missing"
}

func TestEmbeddedMemberWithoutItsDataIsReplaced(t *testing.T) {
	t.Parallel()
	g := embeddedGroup(t)
	g.Start()
	active, c := g.WaitSteady(), g.Node("c")
	waitEtcdWhole(g, active)
	wantEtcdRefusal(t, g.Run("etcd", "replace", "c"), 1, "is alive")
	wantEtcdRefusal(t, g.Run("etcd", "replace", "d"), 2, "not in etcd.embedded.members")
	wantEtcdRefusal(t, g.Run("etcd", "replace", "d", "--set", "etcd.embedded.members="+etcdPairs(g.Nodes...)+",d=192.0.2.99"), 1, "`baton etcd add d 192.0.2.99:2379`")
	wantEtcdRefusal(t, c.Run("etcd", "recover", "--confirm"), 1, "etcd has a majority")
	wantEtcdRefusal(t, g.Run("remove", "service", harness.Service, "--confirm"), 1, "If this is its only service")

	g.Undisturbed(0, func() {
		c.Stop()
		g.Must(os.RemoveAll(c.Path("data")))
		c.Cut()
		c.Start()
		g.WaitLog(c, "must hear from the other members")
		c.Heal()
		g.WaitLog(c, "run `baton etcd replace c`")
		if _, err := os.Stat(c.Path("data/member")); err == nil {
			t.Error("etcd was started without its data")
		}
		g.MustRun("etcd", "replace", "c")
		waitEtcdWhole(g, active)
	})
	g.WaitSteady()
	active.PowerOff() // the new member is now needed for a majority
	g.WaitSuccessor(active)
}

func TestEmbeddedMemberIsReplacedAtANewAddress(t *testing.T) {
	t.Parallel()
	g := embeddedGroup(t)
	g.Start()
	active, a, b, c := g.WaitSteady(), g.Node("a"), g.Node("b"), g.Node("c")
	waitEtcdWhole(g, active)
	leadEtcd(g, c) // the worst host to lose: dropping its witness waits for an election
	spare := g.AddNode("spare")
	moved := embeddedSettings(a, b, spare)
	g.Undisturbed(0, func() {
		c.PowerOff()
		g.WaitStatus("c to be dropped as a witness", func(s harness.Status) bool { return s.Active == active.Name && !s.Member(c).Witness })
		g.SetOperator(moved)
		g.MustRun("etcd", "replace", "c")
		g.MustRun("etcd", "replace", "c")
		wantEtcdRefusal(t, g.Run("etcd", "members"), 1, "waiting")

		c.PowerOn()
		c.Start()
		g.WaitLog(c, "once a member has been replaced")
		c.PowerOff()

		spare.Set(moved)
		spare.Set(harness.Settings{"node": "c", "witness_only": true})
		spare.Start()
		waitEtcdWhole(g, active)
	})
	for _, n := range append(g.Others(active, c, spare), active) {
		n.Stop()
		n.Set(moved)
		n.Start()
		waitEtcdWhole(g, g.WaitActive(g.Others(n)...))
	}
}

func TestEmbeddedMemberWaitsForItsAddress(t *testing.T) {
	t.Parallel()
	late := netip.MustParseAddr("192.0.2.21")
	g := harness.New(t, harness.Options{Nodes: 1, EtcdMembers: harness.None, Settings: harness.Settings{
		"etcd.embedded.members": map[string]netip.Addr{"a": late}, "etcd.embedded.data_dir": "data", "etcd.embedded.insecure": true,
	}})
	a := g.Nodes[0]
	g.WaitLog(a, "waits for its address")
	g.Must(a.Host.AddAddress(late))
	g.WaitHolder(a)
}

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
