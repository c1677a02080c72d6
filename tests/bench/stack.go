package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"baton/tests/harness"
)

func init() {
	for i, f := range []failover{
		{name: "pacemaker-power-off", title: "power-off", slow: true, fault: fencedPowerOff, target: ratioWithin(0.4)},
		{name: "pacemaker-planned-stop", title: "planned stop", fault: plannedStop, target: ratioWithin(0.5)},
	} {
		f.order, f.baton, f.keepalived = 600+i, batonStack, pacemaker
		row := f.benchCase()
		measure := row.run
		row.company = alone // Pacemaker's restarts are heavy enough to show in other rows
		row.run = func(s *session) report { return besidePacemaker(measure(s).outages[0]) }
		register(row)
	}
}

// besidePacemaker makes a figure of the row, since the table of outages names keepalived as the rival.
func besidePacemaker(row outageRow) report {
	ours, theirs := row.baton, row.keepalived
	value := fmt.Sprintf("baton %s; Pacemaker %s", ours.cell(ours.outages), theirs.cell(theirs.outages))
	if ratio, ok := row.ratio(); ok {
		value += fmt.Sprintf("; ratio %.3f", ratio)
	}
	title := fmt.Sprintf("outage of an agent and an address, %s (median / p99 of %d)", row.title, len(ours.outages))
	return report{figures: []figure{{title: title, value: value, target: row.target.text, holds: row.target.holds(row)}}}
}

// fencedPowerOff fails the row if a contender took over without its fence agent.
var fencedPowerOff = fault{name: "fenced power-off", strike: powerOff.strike, mend: func(r *rig, n *harness.Node) {
	if state, err := os.ReadFile(filepath.Join(outlets(r.Group), n.Name)); string(state) != "off" {
		r.Must(err, fmt.Errorf("%s was succeeded with its outlet %q", n, state))
	}
	powerOff.mend(r, n)
}}

// outlets is the folder in which fence_dummy keeps each node's power state.
func outlets(g *harness.Group) string { return filepath.Join(g.Dir, "outlets") }

func switchOn(g *harness.Group, n *harness.Node) {
	g.Must(os.MkdirAll(outlets(g), 0o755), os.WriteFile(filepath.Join(outlets(g), n.Name), []byte("on"), 0o644))
}

var batonStack = contender{name: "baton with a stack", beat: 250 * time.Millisecond, setUp: func(t harness.T) *rig {
	need(t, "fence_dummy", "fence-agents")
	g := harness.New(t, batonOptions(t, nil))
	nodes := map[string]harness.Settings{}
	for _, n := range g.Nodes {
		nodes[n.Name] = harness.Settings{"status_file": filepath.Join(outlets(g), n.Name)}
	}
	g.Set(harness.Settings{
		"stack":        []harness.Settings{{"ocf": "heartbeat:Dummy"}},
		"fence.agents": []harness.Settings{{"agent": "fence_dummy", "nodes": nodes}},
	})
	r := batonRig(g)
	r.start = func(n *harness.Node) { switchOn(g, n); n.Start() }
	return r
}}
