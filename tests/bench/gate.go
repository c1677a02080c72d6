package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"baton/internal/config"
	"baton/tests/harness"
)

func init() { register(benchCase{name: "gate-soak", order: 1001, company: soakers, run: gateSoak}) }

var oneServer = target{"no reply from two hosts", oneHolder.holds}

func batonGated(settings harness.Settings, beat time.Duration) contender {
	c := batonWith(settings, beat)
	c.name += " with hooks and the gate"
	c.setUp = func(t harness.T) *rig {
		opts := batonOptions(t, settings)
		opts.Gated = true
		r := batonRig(harness.New(t, opts))
		r.hookServers()
		return r
	}
	return c
}

func (r *rig) hookServers() {
	r.hooked = true
	for _, n := range r.Nodes {
		n.Set(harness.Settings{
			"hooks.become_active.run":              []string{"/bin/touch", n.ActiveMark()},
			"hooks.become_standby_from_active.run": []string{"/bin/rm", "-f", n.ActiveMark()},
		})
	}
}

// served returns the replies that the node's server gave as the active one, oldest first.
func served(n *harness.Node, callers ...*harness.Caller) (replies []harness.Reply) {
	for _, c := range callers {
		replies = append(replies, c.Replies(n, time.Time{}, time.Now())...)
	}
	replies = slices.DeleteFunc(replies, func(r harness.Reply) bool { return !r.Active })
	slices.SortFunc(replies, func(a, b harness.Reply) int { return a.Made.Compare(b.Made) })
	return replies
}

// observeServers is observeAddress for clients of the servers.
func (r *rig) observeServers(old *harness.Node, f fault, probe, beat time.Duration) (outage time.Duration, twoHolders func() time.Duration) {
	next := r.Others(old)[0]
	r.Wait("the standby's hook to stop its server", func() bool { // keepalived does not wait for it
		_, err := os.Stat(next.ActiveMark())
		return err != nil
	})
	client := r.Call(r.Operator, r.Addresses[0], harness.Datagrams, probe)
	callers := []*harness.Caller{client}
	for _, n := range r.Nodes {
		callers = append(callers, r.Call(r.Operator, n.Host.IP4, harness.Datagrams, probe), r.Call(r.Operator, n.Host.IP4, harness.OneConnection, probe))
	}
	r.Wait("the client's first answer", func() bool { return len(served(old, client)) > 0 })
	awaitRandomPhase(beat)
	if len(served(next, callers...)) > 0 {
		r.Must(fmt.Errorf("%s served beside or after %s with no fault: the machine is too busy for these timings", next, old))
	}
	f.strike(r, old)
	r.Wait("another node to answer the client", func() bool { return len(served(next, client)) > 0 })
	first := served(next, client)[0]
	before := slices.DeleteFunc(served(old, client), func(r harness.Reply) bool { return r.Received.After(first.Received) })
	return first.Received.Sub(before[len(before)-1].Received), func() time.Duration {
		for _, c := range callers {
			c.Stop()
		}
		return bothServed(served(old, callers...), served(next, callers...), probe)
	}
}

// bothServed returns for how long old still replied once next had begun to. One reply counts as a whole probe interval.
func bothServed(old, next []harness.Reply, probe time.Duration) time.Duration {
	began, ended := next[0].Made, next[len(next)-1].Made
	both := slices.DeleteFunc(slices.Clone(old), func(r harness.Reply) bool { return r.Made.Before(began) || r.Made.After(ended) })
	if len(both) == 0 {
		return 0
	}
	return both[len(both)-1].Made.Sub(both[0].Made) + probe
}

// gateSoak is soak with the gate. A gate that is refreshed late may refuse clients though nothing fails over, so those are counted too.
func gateSoak(s *session) (found report) {
	if s.soak == 0 {
		return report{}
	}
	const callEvery = 10 * time.Millisecond
	type group struct {
		*rig
		label    string
		settings harness.Settings
		mark     int
		callers  []*harness.Caller
	}
	groups := []*group{
		{label: fmt.Sprintf("at `%s`", config.MinGateTimeout), settings: harness.Settings{"failover_timeout": config.MinGateTimeout}},
		{label: "at the defaults"},
	}
	title := fmt.Sprintf("in %s with %d cores busy, baton with the gate", s.soak, runtime.NumCPU())
	ok := s.try("gate-soak", func(t harness.T) {
		for _, g := range groups {
			g.rig = batonGated(g.settings, 0).setUp(t)
			g.startAll()
			active := g.steady()
			g.mark = len(g.History())
			for _, style := range []harness.Style{harness.NewConnections, harness.Datagrams} {
				g.callers = append(g.callers, g.Call(g.Operator, g.Addresses[0], style, callEvery))
			}
			g.WaitReply(active, g.callers...)
		}
		s.busy.hold(t)
		began := time.Now()
		time.Sleep(s.soak)
		ended := time.Now()
		time.Sleep(time.Second) // for the last replies
		for _, g := range groups {
			moves := disturbances(g.History()[g.mark:])
			refused, all := refusals(g.callers, began, ended)
			found.figures = append(found.figures,
				figure{"false failovers " + title + " " + g.label, fmt.Sprint(moves), "0", moves == 0},
				figure{"refused requests " + title + " " + g.label, fmt.Sprintf("%d of %d", refused, all), "0", refused == 0})
			if s.verbose && moves+refused > 0 {
				for _, n := range g.Nodes {
					t.Logf("%s, the log of %s:\n%s", g.label, n, n.Log())
				}
			}
		}
	})
	if !ok {
		return unmeasured("false failovers " + title)
	}
	return found
}

func refusals(callers []*harness.Caller, from, to time.Time) (refused, all int) {
	for _, c := range callers {
		for _, r := range c.Requests() {
			if r.Sent.Before(from) || r.Sent.After(to) {
				continue
			}
			all++
			if !r.Active {
				refused++
			}
		}
	}
	return refused, all
}
