package harness

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/sim/lab"
)

const (
	pollEvery       = 40 * time.Millisecond
	pollStatusEvery = 300 * time.Millisecond // each poll is a process
)

// Wait fails the test unless holds becomes true within g.Timeout. what completes "waited for".
func (g *Group) Wait(what string, holds func() bool) {
	g.t.Helper()
	if !g.poll(pollEvery, holds) {
		g.t.Fatalf("waited %s in vain for %s", g.Timeout, what)
	}
}

func (g *Group) poll(every time.Duration, holds func() bool) bool {
	for deadline := time.Now().Add(g.Timeout); !holds(); time.Sleep(every) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// Stays fails the test unless holds is true throughout the next d.
func (g *Group) Stays(d time.Duration, what string, holds func() bool) {
	g.t.Helper()
	for start := time.Now(); ; time.Sleep(pollEvery) {
		elapsed := time.Since(start)
		if !holds() {
			g.t.Fatalf("no longer true after %s: %s", elapsed.Round(time.Millisecond), what)
		}
		if elapsed >= d {
			return
		}
	}
}

// Undisturbed runs action, and fails the test if a hook begins or an address
// comes or goes during it or in the time after.
func (g *Group) Undisturbed(after time.Duration, action func()) {
	g.t.Helper()
	hooks, moves := len(g.Hooks()), len(g.History())
	if action != nil {
		action()
	}
	time.Sleep(after)
	if ran, moved := g.Hooks()[hooks:], g.History()[moves:]; len(ran)+len(moved) > 0 {
		g.t.Fatalf("the group was disturbed: hooks %v, addresses %v", ran, moved)
	}
}

// WaitStatus returns the first status that holds accepts.
func (g *Group) WaitStatus(what string, holds func(Status) bool) Status {
	g.t.Helper()
	var status Status
	var err error
	if !g.poll(pollStatusEvery, func() bool { status, err = g.TryStatus(); return err == nil && holds(status) }) {
		if err != nil {
			g.t.Fatalf("waited %s in vain for %s: %v", g.Timeout, what, err)
		}
		g.t.Fatalf("waited %s in vain for %s; the last status: %s", g.Timeout, what, status)
	}
	return status
}

// WaitResult runs a baton command on the operator's host until holds accepts how it ended.
func (g *Group) WaitResult(what string, holds func(Result) bool, args ...string) {
	g.t.Helper()
	var last Result
	if !g.poll(pollStatusEvery, func() bool { last = g.Run(args...); return holds(last) }) {
		g.t.Fatalf("waited %s in vain for %s; the last run: %s", g.Timeout, what, last)
	}
}

// serves reports whether n is a running node that has the addresses, if there are any.
func (g *Group) serves(n *Node) bool {
	return n != nil && n.Running() && (len(g.Addresses) == 0 || n.Holds())
}

// WaitActive waits until status names an active node, one of among if any are
// given, and that node runs and holds the addresses.
func (g *Group) WaitActive(among ...*Node) *Node {
	g.t.Helper()
	if len(among) == 0 {
		among = g.Nodes
	}
	return g.find(g.WaitStatus(fmt.Sprint("an active node among ", among), func(s Status) bool {
		n := g.find(s.Active)
		return slices.Contains(among, n) && g.serves(n)
	}).Active)
}

// WaitSuccessor is WaitActive for any node but old.
func (g *Group) WaitSuccessor(old *Node) *Node {
	g.t.Helper()
	if len(g.Others(old)) == 0 {
		g.t.Fatalf("%s is the only node", old)
	}
	return g.WaitActive(g.Others(old)...)
}

// WaitSteady waits until nothing is left to happen, and returns the active node:
// every running node is a member with the fitness that its switch says, all
// standbys are witnesses unless heartbeats are off, and the last cluster hook has
// succeeded and names the fit standbys, which are in sync. It suits only a group with no fault in force.
func (g *Group) WaitSteady() *Node {
	g.t.Helper()
	return g.find(g.WaitStatus("a steady group", g.steady).Active)
}

func (g *Group) steady(s Status) bool {
	active := g.find(s.Active)
	if !g.serves(active) {
		return false
	}
	var standbys []string
	for _, n := range g.Others(active) {
		if !n.Running() {
			continue
		}
		m := s.Member(n)
		if m.Node == "" || !m.Witness && n.heartbeats() && active.heartbeats() {
			return false
		}
		if n.settings["witness_only"] == true {
			continue
		}
		if n.settings["health.active.tcp"] == activeCheck && m.FitActive != (n.health.active.listener != nil) ||
			n.settings["health.standby.tcp"] == standbyCheck && m.FitStandby != (n.health.standby.listener != nil) {
			return false
		}
		if m.FitStandby {
			if !m.InSync { // that is written only after the hook has ended
				return false
			}
			standbys = append(standbys, n.Name)
		}
	}
	return s.Clustered == (len(standbys) > 0) && active.hasClusteredWith(standbys)
}

func (n *Node) heartbeats() bool {
	listen := n.settings["heartbeat.listen"]
	return listen != "off" && listen != false
}

func (n *Node) hasClusteredWith(standbys []string) bool {
	want := BecomeDeclustered
	if len(standbys) > 0 {
		want = BecomeClustered
	}
	if argv, _ := n.settings["hooks."+string(want)+".run"].([]string); !slices.Equal(argv, n.HookCommand(want)) {
		return true // the hook is not recorded
	}
	runs := n.g.Hooks().On(n).Of(BecomeActive, BecomeClustered, BecomeDeclustered)
	if len(runs) == 0 {
		return false
	}
	last := runs[len(runs)-1]
	named := strings.Fields(last.Env["BATON_STANDBYS"])
	slices.Sort(named)
	slices.Sort(standbys)
	return last.OK() && last.Hook == want && (want == BecomeDeclustered || slices.Equal(named, standbys))
}

// WaitStandby waits until status shows the node as a fit standby.
func (g *Group) WaitStandby(n *Node) {
	g.t.Helper()
	g.WaitStatus(n.Name+" to be a standby", func(s Status) bool { m := s.Member(n); return m.Role == "standby" && m.FitStandby })
}

// WaitHolder waits until a node, one of among if any are given, holds all the
// addresses. It asks only the kernel, so it works without etcd.
func (g *Group) WaitHolder(among ...*Node) *Node {
	g.t.Helper()
	if len(among) == 0 {
		among = g.Nodes
	}
	var i int
	g.Wait(fmt.Sprint("a holder among ", among), func() bool { i = slices.IndexFunc(among, (*Node).Holds); return i >= 0 })
	return among[i]
}

// WaitReleased waits until the node holds none of the addresses.
func (g *Group) WaitReleased(n *Node) {
	g.t.Helper()
	g.Wait("the addresses to leave "+n.Name, func() bool {
		history := g.History()
		for _, addr := range g.Addresses {
			if slices.Contains(history.Holders(addr), n.Name) {
				return false
			}
		}
		return true
	})
}

// WaitHookBegin waits for the nth run of a hook on a node, counted from 1 over
// the whole test, to begin. A nil node stands for the group.
func (g *Group) WaitHookBegin(n *Node, hook Hook, nth int) HookRun {
	g.t.Helper()
	return g.waitHook(n, hook, nth, false)
}

// WaitHook is WaitHookBegin, and then waits for that run to exit, with any status.
func (g *Group) WaitHook(n *Node, hook Hook, nth int) HookRun {
	g.t.Helper()
	return g.waitHook(n, hook, nth, true)
}

func (g *Group) waitHook(n *Node, hook Hook, nth int, ended bool) HookRun {
	g.t.Helper()
	var runs HookRuns
	g.Wait(fmt.Sprintf("run %d of %s on %v", nth, hook, n), func() bool {
		if runs = g.Hooks().Of(hook); n != nil {
			runs = runs.On(n)
		}
		return len(runs) >= nth && (runs[nth-1].Ended || !ended)
	})
	return runs[nth-1]
}

// WaitLog waits until the node's log contains text.
func (g *Group) WaitLog(n *Node, text string) {
	g.t.Helper()
	g.Wait(fmt.Sprintf("%q in the log of %s", text, n), func() bool { return strings.Contains(n.Log(), text) })
}

// WaitAnswer waits until the client gets a fresh answer from the node.
func (g *Group) WaitAnswer(client *lab.Client, n *Node) {
	g.t.Helper()
	since := time.Now()
	g.Wait("the client to hear from "+n.Name, func() bool {
		latest := client.Latest()
		return latest.Host == n.Name && latest.Last.After(since)
	})
}
