//go:build long || system

package tests

import (
	"encoding/json"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"baton/internal/record"
	"baton/internal/sim/lab"
	"baton/internal/status"
	"baton/internal/store"
	"baton/tests/harness"

	clientv3 "go.etcd.io/etcd/client/v3"
)

func wantLine(t *testing.T, text, pattern string) {
	t.Helper()
	if !regexp.MustCompile("(?m)" + pattern).MatchString(text) {
		t.Errorf("no line matches %s in:\n%s", pattern, text)
	}
}

func TestStatusShowsTheGroupAndWatchFollowsIt(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{})
	c := g.Node("c")
	text := g.MustRun("status")
	for _, line := range []string{`a is active`, `^NODE +ROLE +HEALTH`, `^a +active +fit`, `^b +standby +fit`, `^c +standby +fit`, `2 more`} {
		wantLine(t, text, line)
	}
	watch := g.Background(g.Operator, g.Command("status", "--watch"), a.Path("watch.log"))
	waitShown := func(phrase string, cause func()) {
		t.Helper()
		mark := len(nodeFile(a, "watch.log"))
		cause()
		g.Wait("the watch to show "+phrase, func() bool { return strings.Contains(nodeFile(a, "watch.log")[mark:], phrase) })
	}
	g.Wait("the watch to begin", func() bool { return strings.Contains(nodeFile(a, "watch.log"), "a is active") })
	waitShown("1 more", c.Stop)
	waitShown("b is active", a.Stop)
	waitShown("health check", func() { b.SetFit(false) })
	waitShown(g.Etcd.Endpoints()[0], g.StopEtcd)
	waitShown("b is active", func() { g.StartEtcd(); b.SetFit(true) })
	g.Must(watch.Signal(syscall.SIGINT))
	g.Wait("the watch to end", func() bool { return !watch.Running() })
}

func TestStatusWarnsWhenMembersDisagree(t *testing.T) {
	t.Parallel()
	g, _, _ := groupLedByA(t, harness.Options{NodeSettings: map[string]harness.Settings{
		"b": {"vip.addresses": lab.Floating4(1)}, "c": {"lease_ttl": "7s"},
	}})
	waitStatusWarning(g, g.Addresses[0].String(), lab.Floating4(1).String())
	waitStatusWarning(g, "lease_ttl", "7s")

	// There is one binary, so the node of another version is only a record.
	etcd := g.EtcdClient()
	response, err := etcd.Get(g.Context(), harness.Key("members/c"))
	g.Must(err)
	var old record.Member
	g.Must(json.Unmarshal(response.Kvs[0].Value, &old))
	old.Node, old.Version = "old", "v0.0.1"
	value, err := json.Marshal(old)
	g.Must(err)
	_, err = etcd.Put(g.Context(), harness.Key("members/old"), string(value))
	g.Must(err)
	waitStatusWarning(g, "version", "v0.0.1")
}

func TestHistorySaysWhoAndWhyAndIsBounded(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, NoHooks: true, HooksOnly: true})
	g.MustRun("switchover")
	g.WaitSteady()
	b.PowerOff()
	g.WaitActive(a)
	text := g.MustRun("history")
	wantLine(t, text, `^1 +a .*operator`)
	wantLine(t, text, `^2 +b .*heard nothing`)
	wantLine(t, text, `^3 +a .* ~?[0-9.]+m?s +\(current\)`) // how long nobody served

	// Skipping ahead in the record stands for many terms, which would take a minute.
	a.Stop()
	last := storedTerm(g)
	last.Number = store.HistoryLength + 1
	value, err := json.Marshal(last)
	g.Must(err)
	_, err = g.EtcdClient().Put(g.Context(), harness.Key("term"), string(value))
	g.Must(err)
	stored := keysUnder(g, harness.Key("history/"))
	for range 2 {
		a.Start()
		g.WaitActive(a)
		a.Stop()
	}
	var terms []status.Term
	g.Must(json.Unmarshal([]byte(g.MustRun("history", "--json")), &terms))
	var numbers []uint64
	for _, term := range terms {
		numbers = append(numbers, term.Term)
	}
	if slices.Contains(numbers, 1) || slices.Contains(numbers, 2) || !slices.Contains(numbers, store.HistoryLength+2) {
		t.Errorf("the history has the terms %v, want the newest in place of the oldest", numbers)
	}
	if now := keysUnder(g, harness.Key("history/")); now != stored {
		t.Errorf("the history grew from %d keys to %d", stored, now)
	}
}

func TestCommandsNameTheNodesAndServicesThatExist(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: harness.None})
	for _, name := range []string{"north", "south"} {
		g.AddNode(name).Start()
	}
	g.WaitSteady()
	g.Undisturbed(0, func() {
		for _, args := range [][]string{{"switchover", "--to", "west"}, {"maintenance", "west", "on"}, {"remove", "node", "west"}} {
			wantRefused(t, g, args, "west", "north", "south")
		}
		wantRefused(t, g, []string{"remove", "service", "mail", "--confirm"}, "mail", harness.Service)
		g.SetOperator(harness.Settings{"service": "mail"})
		for _, args := range [][]string{{"status"}, {"history"}, {"switchover"}, {"pause"}, {"set", "stopped"}, {"maintenance", "north", "on"}} {
			wantRefused(t, g, args, "mail", harness.Service)
		}
	})
	if keys := keysUnder(g, "/baton/mail/"); keys > 0 {
		t.Errorf("a misspelt service got %d keys", keys)
	}
}

func TestCommandsWithoutEtcdNameTheEndpointsAndStatusShowsTheLocalView(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2})
	g.StopEtcd()
	var waits []func()
	for _, command := range []string{"status", "history", "switchover", "pause", "resume", "set stopped", "maintenance a on", "remove node b"} {
		p := g.Background(g.Operator, g.Command(strings.Fields(command)...), a.Path(command))
		waits = append(waits, func() {
			g.Wait(command+" to give up", func() bool { return !p.Running() })
			if p.ExitCode() != 1 {
				t.Errorf("%s exited with %d", command, p.ExitCode())
			}
			wantPhrases(t, nodeFile(a, command), g.Etcd.Endpoints()...)
		})
	}
	for n, role := range map[*harness.Node]string{a: "active", b: "standby"} {
		r := n.Run("status")
		wantLine(t, r.Stdout, `\b`+n.Name+`\b.*\b`+role)
		wantPhrases(t, r.Stdout+r.Stderr, g.Etcd.Endpoints()...)
	}
	for _, wait := range waits {
		wait()
	}
}

func TestLogsInJSONAreJSONThroughout(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Settings: harness.Settings{"log.format": "json"}})
	a := g.Node("a")
	a.SetHook(harness.BecomeActive, `printf 'a "quoted"\nsecond \377 line\n'`)
	a.Start()
	g.WaitSteady()
	g.Must(os.Truncate(a.ConfigFile, 0))
	hangUp(g, a, reloadFailed)
	a.Kill(harness.Supervisor) // the guard has to write JSON too
	waitNoProcesses(g, a)
	var seen []string
	for line := range strings.Lines(a.Log()) {
		var entry struct{ Time, Level, Msg, To string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Time == "" || entry.Level == "" || entry.Msg == "" {
			t.Errorf("%q is no log entry: %v", line, err)
		}
		seen = append(seen, entry.Msg+" "+entry.To)
	}
	wantPhrases(t, strings.Join(seen, "\n"), "role changed active", "the guard is demoting")
	wantPhrases(t, a.Log(), `\"quoted\"`)
}

func keysUnder(g *harness.Group, prefix string) int64 {
	response, err := g.EtcdClient().Get(g.Context(), prefix, clientv3.WithPrefix(), clientv3.WithCountOnly())
	g.Must(err)
	return response.Count
}

func TestRemoveForgetsADeadNodeAndAnIdleService(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2})
	removeB, removeService := []string{"remove", "node", "b"}, []string{"remove", "service", harness.Service, "--confirm"}
	g.MustRun("maintenance", "b", "on")
	wantRefused(t, g, removeB, "running")
	b.PowerOff()
	g.Wait("b's key to expire", func() bool { return keysUnder(g, harness.Key("members/b")) == 0 })
	wantLine(t, g.MustRun("status"), `\bb\b.*maintenance`)
	g.MustRun(removeB...)
	if text := g.MustRun("status"); strings.Contains(text, "maintenance") {
		t.Errorf("b is still there:\n%s", text)
	}

	wantRoleKept(t, g, 0, func() { wantRefused(t, g, removeService, "running") })
	a.Stop()
	neighbour := "/baton/" + harness.Service + "2/term"
	_, err := g.EtcdClient().Put(g.Context(), neighbour, "{}")
	g.Must(err)
	if r := g.Run(removeService[:3]...); r.Code == 0 || !strings.Contains(r.Stderr, "--confirm") || keysUnder(g, harness.Key("")) == 0 {
		t.Fatalf("want a refusal that asks for --confirm from %s", r)
	}
	g.MustRun(removeService...)
	if own, others := keysUnder(g, harness.Key("")), keysUnder(g, neighbour); own != 0 || others != 1 {
		t.Errorf("the service has %d keys left and its neighbour %d, want 0 and 1", own, others)
	}
	a.Start()
	g.WaitActive(a)
}
