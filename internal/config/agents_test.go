package config

import (
	"strings"
	"testing"
)

const beforeAgents = "service: db\nnode: a\netcd.endpoints: 127.0.0.1\nhooks: {become_active: up, become_standby_from_active: down}\nfence.agents:\n"

func TestAgentFaultsNameTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"  agent: fence_x":                                        ":5: fence.agents: expected a list",
		"- fence_x":                                               ":6: fence.agents: an agent must be a mapping",
		"- nodes: {a: }":                                          ":6: fence.agents: an item names no program",
		"- agent: fence_x":                                        ":6: fence.agents: an agent needs nodes",
		"- agent: fence_x -p hunter2":                             ":6: fence.agents: agent is only the program's name",
		"- agent: fence_x\n  parms: {}":                           ":7: fence.agents: unknown key \"parms\"; did you mean params?",
		"- agent: fence_x\n  nodes: [a, b]":                       ":7: fence.agents: nodes must be a mapping",
		"- agent: fence_x\n  nodes:\n    a:\n    a:":              ":9: fence.agents: a is given twice",
		"- agent: fence_x\n  nodes: {a: {plug: 1,2}}":             ":7: fence.agents: 2 has no value; give one, and quote a value that has a comma",
		"- agent: fence_x\n  params: {password:hunter2}":          ":7: fence.agents: params has a key that is not a name",
		"- agent: fence_x\n  params: {ip: \"x\\naction=reboot\"}": ":7: fence.agents: ip: the value must be on one line",
		"- agent: fence_x\n  timeout: 0":                          ":7: fence.agents: must be more than 0",
		strings.Repeat("- {agent: x, nodes: {a: }}\n", 9):         "limit of 8",
	} {
		_, err := Load(Sources{File: write(t, beforeAgents+text)})
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestPasswordAmongParamsIsWarnedOfAndMasked(t *testing.T) {
	c := mustLoad(t, Sources{File: write(t, beforeAgents+"- agent: fence_x\n  nodes:\n    a: {password: hunter2}")})
	if warnings := c.Warnings(); len(warnings) != 1 || !strings.Contains(warnings[0], ":8: fence.agents: fence_x: whoever can read") {
		t.Errorf("want one warning, and none of fencing by timing: %q", warnings)
	}
	if printed := c.YAML(); strings.Contains(printed, "hunter2") || c.Fence.Agents[0].Nodes["a"].Params["password"] != "hunter2" {
		t.Errorf("printed %s, and kept %+v", printed, c.Fence.Agents)
	}
}
