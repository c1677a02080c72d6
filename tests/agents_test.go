//go:build long || system

package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"baton/tests/harness"
)

const (
	agentPassword = `Tr0ub4dor 'horse' $(staple)`

	// agentPrelude leaves the parameters in $plug, $password and $action.
	agentPrelude = `while IFS== read -r name value; do eval "$name=\$value"; done
if [ "$action" = metadata ]; then
	echo '<resource-agent name="fence_test"><parameters><parameter name="plug" required="1"/><parameter name="password"/></parameters>'
	echo '<actions><action name="off"/><action name="status"/></actions></resource-agent>'
	exit
fi
`
)

// scriptAgent writes a fence agent on n, and returns its item for fence.agents.
func scriptAgent(n *harness.Node, name, script string, nodes ...string) map[string]any {
	plugs := map[string]any{}
	for _, node := range nodes {
		plugs[node] = map[string]string{"plug": node}
	}
	return map[string]any{"agent": n.Script(name, agentPrelude+script), "nodes": plugs}
}

func brokenAgent(_ *harness.Group, n *harness.Node) any {
	return []any{scriptAgent(n, "fence_broken", `echo "no route to the PDU" >&2; exit 1`, "a", "b")}
}

// switchOff is an agent's script that really powers its plug's host off.
func switchOff(g *harness.Group) string { return "BATON_FENCE_TARGET=$plug; " + g.PowerSwitch() }

func waitWarning(g *harness.Group, text string, shown bool) {
	g.WaitStatus(fmt.Sprintf("the warning %q: %t", text, shown), func(s harness.Status) bool { return strings.Contains(string(s.Raw), text) == shown })
}

// wantNoPassword looks wherever baton shows or stores anything.
func wantNoPassword(t *testing.T, g *harness.Group, n *harness.Node) {
	t.Helper()
	shown := []string{n.Log(), string(g.Status().Raw), g.MustRun("history"), n.Run("check", "--print").String(), fmt.Sprint(storedTerm(g))}
	for _, text := range shown {
		for _, part := range []string{"Tr0ub4dor", "horse", "staple"} {
			if strings.Contains(text, part) {
				t.Errorf("the password shows in:\n%s", text)
			}
		}
	}
}

func TestFenceAgentsAreTriedInOrderAndThenTheHook(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true})
	a, b := g.Node("a"), g.Node("b")
	for _, n := range g.Nodes {
		g.Must(os.WriteFile(n.Path("password"), []byte(agentPassword+"\n"), 0o600))
		first := scriptAgent(n, "fence_first", `echo first >>tried; echo "bad login: $password" >&2; exit 1`, "a", "b")
		first["secrets"] = map[string]string{"password": "password"}
		second := scriptAgent(n, "fence_second", `echo second >>tried; test -e mended || exit 1; `+switchOff(g), "a", "b")
		n.Set(harness.Settings{"fence.agents": []any{first, second}})
	}
	b.SetHook(harness.TriggerFence, `echo hook >>tried; echo "nobody answers the pager"; exit 1`)
	g.StartWithActive(a)

	a.Cut()
	waitWarning(g, "fence_first: exit 1: bad login: ***", true)
	waitWarning(g, "fence_second: exit 1; then the hook: exit 1: nobody answers the pager", true)
	wantNoPassword(t, g, b)
	wantRuns(t, g, b, harness.BecomeActive, 0)

	g.Must(os.WriteFile(b.Path("mended"), nil, 0o644))
	g.WaitActive(b)
	if tried := nodeFile(b, "tried"); strings.ReplaceAll(tried, "first\nsecond\nhook\n", "") != "first\nsecond\n" || !a.Host.IsOff() {
		t.Errorf("a is off: %t, after b tried:\n%s", a.Host.IsOff(), tried)
	}
}

func TestBrokenFenceAgentsTakeNoServiceDown(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.Settings{"hooks.trigger_fence": nil}})
	a, b := g.Node("a"), g.Node("b")
	missing, hanging := scriptAgent(a, "fence_missing", "", "a", "b"), scriptAgent(b, "fence_hanging", "", "a", "b")
	g.Must(os.Remove(a.Path("fence_missing")))
	b.Script("fence_hanging", "sleep 600")
	a.Set(harness.Settings{"fence.agents": []any{missing}})
	b.Set(harness.Settings{"fence.agents": []any{hanging}})
	g.StartWithActive(a)
	waitWarning(g, "fence_missing does not exist", true)
	waitWarning(g, "Fencing is by timing", false)

	a.Set(harness.Settings{"priority": 1})
	hangUp(g, a, reloadDone)
	misspelt := scriptAgent(a, "fence_good", "", "a", "b")
	misspelt["params"] = map[string]string{"pasword": "x"}
	a.Set(harness.Settings{"fence.agents": []any{misspelt}})
	if said := hangUp(g, a, reloadFailed); !strings.Contains(said, "did you mean password?") {
		t.Errorf("the reload logged: %s", said)
	}
	a.Set(harness.Settings{"fence.agents": brokenAgent(g, a)})
	hangUp(g, a, reloadDone)
	waitWarning(g, "fence_missing", false)

	g.MustRun("switchover", "--to", "b")
	wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active", "a:become_standby_from_active", "b:become_active")
}

func TestMemberThatNodesLacks(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.Settings{"hooks.trigger_fence": nil, "fence.wait": 0}})
	a, b := g.Node("a"), g.Node("b")
	a.Set(harness.Settings{"fence.agents": []any{scriptAgent(a, "fence_pdu", "", "b")}})
	for _, command := range []string{"check", "run"} {
		if r := a.Run(command); r.Code != 2 || !strings.Contains(r.Stderr, "nodes lacks this node, a") {
			t.Errorf("a node that is not listed: %s", r)
		}
	}
	a.Set(harness.Settings{"fence.agents": []any{scriptAgent(a, "fence_pdu", "", "a", "b")}})
	b.Set(harness.Settings{"fence.agents": []any{scriptAgent(b, "fence_pdu", "", "b")}})
	g.StartWithActive(a)
	const lacks = "nodes lacks the member a"
	waitWarning(g, lacks, true)
	if r := b.Run("check", "--online"); r.Code == 0 || !strings.Contains(r.Stderr, lacks) {
		t.Errorf("a member that is not listed: %s", r)
	}

	a.Cut()
	g.WaitLog(b, "trigger_fence failed for a: fence.agents: "+lacks)
	wantRuns(t, g, b, harness.BecomeActive, 0)
	b.Set(harness.Settings{"fence.agents": []any{scriptAgent(b, "fence_pdu", switchOff(g), "a", "b")}})
	hangUp(g, b, reloadDone)
	g.WaitActive(b)
	waitWarning(g, lacks, false)
}

func TestFenceAgentEndsWithItsReasonOrItsBaton(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true})
	a, b := g.Node("a"), g.Node("b")
	for _, n := range g.Nodes {
		n.Set(harness.Settings{"fence.agents": []any{scriptAgent(n, "fence_slow", "exec sleep 600", "a", "b")}})
	}
	agentRuns := func(want bool) {
		t.Helper()
		g.Wait(fmt.Sprintf("b's agent to run: %t", want), func() bool {
			pids, err := b.Host.PIDs("sleep")
			return err == nil && len(pids) > 0 == want
		})
	}
	g.StartWithActive(a)
	a.PowerOff()
	agentRuns(true)
	b.Kill("baton")
	b.WaitExit()
	agentRuns(false)

	b.Start()
	agentRuns(true)
	g.MustRun("fence", "a", "--confirm")
	g.WaitActive(b)
	agentRuns(false)
	wantRuns(t, g, b, harness.TriggerFence, 0)
}

func TestOneFenceAgentRunServesAFolder(t *testing.T) {
	t.Parallel()
	const services = 6
	p := newHostPool(t, false)
	a, b := p.Node("a"), p.Node("b")
	runs := filepath.Join(p.Dir, "agent-runs")
	agent := a.Script("fence_pdu", agentPrelude+`echo "$action $plug" >>`+runs+"; "+switchOff(p.Group))
	for i := range services {
		// Half of them ask long after the run has ended.
		p.add(fmt.Sprint("s", i), fmt.Sprintf("failover_timeout: %ds", 2+i%2*2), "fence.agents: [{agent: "+agent+", nodes: {a: {plug: a}, b: {plug: b}}}]")
	}
	servedBy := func(n *harness.Node) {
		t.Helper()
		p.Wait(n.Name+" to start every service", func() bool {
			log, err := os.ReadFile(p.logFile())
			starts := 0
			for line := range strings.Lines(string(log)) {
				if strings.HasPrefix(line, "start ") && strings.HasSuffix(line, " "+n.Name+"\n") {
					starts++
				}
			}
			return err == nil && starts >= services
		})
	}
	p.start(a)
	servedBy(a)
	p.start(b)
	for i := range services {
		p.WaitResult("b to have seen a's term", func(r harness.Result) bool { return strings.Contains(r.Stdout, `"node": "b"`) },
			"status", "--json", "--service", fmt.Sprint("s", i))
	}
	a.Cut()
	servedBy(b)
	if got, err := os.ReadFile(runs); err != nil || string(got) != "off a\n" || !a.Host.IsOff() {
		t.Errorf("a is off: %t, after the agent's runs %q (%v)", a.Host.IsOff(), got, err)
	}
}

func TestFenceAgentRunsAgainForALaterTerm(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.Settings{"hooks.trigger_fence": nil}})
	a, b := g.Node("a"), g.Node("b")
	for _, n := range g.Nodes {
		n.Set(harness.Settings{"fence.agents": []any{scriptAgent(n, "fence_pdu", `echo "$plug" >>fenced`, "a", "b")}})
	}
	g.StartWithActive(a)
	a.PowerOff()
	g.WaitActive(b)

	a.PowerOn()
	a.Start()
	g.WaitStandby(a)
	g.WaitSteady()
	g.MustRun("switchover", "--to", "a")
	a.PowerOff()
	g.WaitActive(b)
	if fenced := nodeFile(b, "fenced"); fenced != "a\na\n" {
		t.Errorf("b fenced %q, want a once for each of its terms", fenced)
	}
}
