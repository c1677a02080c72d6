package fenceagent

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"baton/internal/config"
)

// setting is one parameter as the agent is to get it.
type setting struct {
	name   string
	value  string // or the file that holds it
	inFile bool
	place  []string // where it is written, for config.AgentProblem
}

// settings are by each parameter's present name, so that ipaddr and ip are one.
type settings map[string]setting

// fault is something wrong with one agent's settings.
type fault struct {
	place []string
	cause string
}

// reserved parameters choose what the agent does. With help or version it does nothing, and exits 0.
var reserved = []string{"action", "help", "version", "usage"}

// resolve works out what an agent is told about one of its nodes.
func resolve(a config.FenceAgent, node string, m *metadata) (settings, []fault) {
	all := settings{}
	var faults []fault
	for _, layer := range [][]setting{
		slices.Concat(listed(a.Params, false, "params"), listed(a.Secrets, true, "secrets")),
		slices.Concat(listed(a.Nodes[node].Params, false, "nodes", node), listed(a.Nodes[node].Secrets, true, "nodes", node, "secrets")),
	} {
		given := settings{}
		for _, s := range layer {
			p := m.parameter(s.name)
			cause := ""
			switch {
			case slices.Contains(reserved, s.name):
				cause = s.name + " would change what the agent does, which is baton's to say; remove it"
			case p == nil:
				cause = m.unknown(s.name)
			case given[p.Name].name != "":
				cause = p.Name + " is given twice; remove one"
			default:
				given[p.Name], cause = s, p.misfit(s)
			}
			if cause != "" {
				faults = append(faults, fault{s.place, cause})
			}
		}
		maps.Copy(all, given)
	}
	if len(faults) > 0 { // a misspelt parameter is not also missing
		return nil, faults
	}
	for _, name := range m.missing(all) {
		faults = append(faults, fault{[]string{"nodes", node}, fmt.Sprintf("node %s lacks the parameter %s; add it there, or to params", node, name)})
	}
	return all, faults
}

func listed(values map[string]string, inFile bool, place ...string) (list []setting) {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		list = append(list, setting{name: name, value: values[name], inFile: inFile, place: slices.Concat(place, []string{name})})
	}
	return list
}

func (m *metadata) unknown(name string) string {
	var names []string
	for _, p := range m.Parameters {
		if p.Deprecated != "1" && !slices.Contains(reserved, p.Name) {
			names = append(names, p.Name)
		}
	}
	if len(names) == 0 {
		return fmt.Sprintf("unknown parameter %q; the agent takes none", name)
	}
	if nearest := config.Nearest(name, names); nearest != "" {
		return fmt.Sprintf("unknown parameter %q; did you mean %s?", name, nearest)
	}
	return fmt.Sprintf("unknown parameter %q; the agent's manual page lists those that it takes", name)
}

func (m *metadata) missing(given settings) (names []string) {
	has := func(name string) bool { return given[name].name != "" }
	for _, p := range m.Parameters {
		required := p.Required == "1"
		if p.Name == "ip" && m.parameter("port_as_ip") != nil {
			required = !has("plug") && !has("target") // the metadata cannot say "one of these"
		}
		if required && !has(m.parameter(p.Name).Name) && p.Deprecated != "1" && p.Content.Default == "" && !slices.Contains(reserved, p.Name) {
			names = append(names, p.Name)
		}
	}
	return names
}

// misfit says why the agent would reject a value, or returns "". It does not quote the value.
func (p *parameter) misfit(s setting) string {
	var choices []string
	for _, option := range p.Content.Options {
		choices = append(choices, option.Value)
	}
	_, isFlag := parseFlag(s.value)
	_, notNumber := strconv.Atoi(s.value)
	switch kind := p.Content.Type; {
	case kind == "boolean" && (s.inFile || !isFlag):
		return s.name + " is a flag; write true or false, under params"
	case s.inFile:
	case (kind == "integer" || kind == "second") && notNumber != nil:
		return s.name + " must be a whole number, with no unit"
	case len(choices) > 0 && !slices.ContainsFunc(choices, func(c string) bool { return strings.EqualFold(c, s.value) }):
		return s.name + " must be one of " + strings.Join(choices, ", ")
	}
	return ""
}

func parseFlag(value string) (on, ok bool) {
	value = strings.ToLower(value)
	on = slices.Contains([]string{"1", "yes", "on", "true"}, value)
	return on, on || slices.Contains([]string{"0", "no", "off", "false"}, value)
}

// line is a parameter's line of input, if it gets one.
func (p *parameter) line(name, value string) string {
	if p.Content.Type == "boolean" {
		on, _ := parseFlag(value)
		byDefault, _ := parseFlag(p.Content.Default)
		switch {
		case on:
			value = "1"
		case byDefault:
			value = "0"
		default:
			return "" // much of the agents' code asks only whether a flag is there
		}
	}
	// An agent drops trailing blanks, and then one pair of enclosing quotes.
	if strings.TrimSpace(value) != value || strings.HasPrefix(value, `"`) && strings.HasSuffix(value, `"`) {
		value = `"` + value + `"`
	}
	return name + "=" + value + "\n"
}

// loginTime is what the default timeout allows for starting, logging in and asking.
const loginTime = config.UsualAgentTimeout - usualPowerTimeout

const usualPowerTimeout = 20 * time.Second

// defaultTimeout outlasts the waits that the agent keeps itself, which for some clouds are minutes.
func (given settings) defaultTimeout(m *metadata) time.Duration {
	seconds := func(name string) time.Duration {
		p := m.parameter(name)
		if p == nil {
			return 0
		}
		n, _ := strconv.ParseUint(cmp.Or(given[p.Name].value, p.Content.Default), 10, 16)
		return time.Duration(n) * time.Second
	}
	return loginTime + max(seconds("power_timeout"), usualPowerTimeout) + seconds("power_wait") + seconds("delay")
}

// same reports whether two nodes' settings lead to the same power.
func (given settings) same(other settings) bool {
	return maps.EqualFunc(given, other, func(a, b setting) bool { return a.value == b.value })
}
