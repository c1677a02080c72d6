package config

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	envPrefix      = "BATON_"
	configVariable = "BATON_CONFIG"
)

// notSettings matches the variables that share our prefix and are expected:
// a hook's context, our own, and those that Kubernetes adds for a Service
// whose name starts with "baton".
var notSettings = regexp.MustCompile(`^BATON_(CONFIG|HOOK|ROLE|STATE|TERM|REASON|VIPS|ACTIVE|PREVIOUS|FENCE_TARGET|STANDBYS|DATA_SEQ|STEP|INTERNAL_.*` +
	`|(.*_)?(SERVICE_HOST|SERVICE_PORT(_.*)?|PORT_[0-9]+_.*)|PORT)$`)

// Variables returns baton's own of an environment. It drops empty ones:
// Compose and systemd leave them behind
// for values that were never given.
func Variables(environ []string) map[string]string {
	env := map[string]string{}
	for _, entry := range environ {
		if name, value, _ := strings.Cut(entry, "="); strings.HasPrefix(name, envPrefix) {
			env[name] = value
		}
	}
	maps.DeleteFunc(env, func(_, value string) bool { return strings.TrimSpace(value) == "" })
	return env
}

func (l *loader) readEnviron(env map[string]string) {
	if l.hookNamesOtherService(env) {
		delete(env, envName("service"))
	}
	clear(l.given)
	var known []string
	for _, t := range targets() {
		name := envName(t.path())
		known = append(known, name)
		if value, ok := env[name]; ok {
			l.setText(t, value, Origin{Name: name})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(env)) {
		if !slices.Contains(known, name) && !notSettings.MatchString(name) {
			meant := nearestWithin(slips(strings.TrimPrefix(name, envPrefix)), name, append(known, configVariable))
			l.cfg.Notices = append(l.cfg.Notices, fmt.Sprintf("the variable %s is not a setting and is ignored%s", quote(name), didYouMean(meant)))
		}
	}
}

// hookNamesOtherService is true for `baton -c other.yaml` inside a hook. There
// BATON_SERVICE is context, and must not turn the command on the hook's own service.
func (l *loader) hookNamesOtherService(env map[string]string) bool {
	return env["BATON_HOOK"] != "" && l.cfg.Service != "" &&
		env[configVariable] != "" && filepath.Clean(env[configVariable]) != l.cfg.File
}

// HookEnviron returns inherited, changed so that a hook that calls baton loads
// these same settings. No name appears twice, because programs disagree on
// which of two entries counts.
func (c Config) HookEnviron(inherited []string) []string {
	env := slices.Clone(inherited)
	unset := func(name string) {
		env = slices.DeleteFunc(env, func(entry string) bool { return strings.HasPrefix(entry, name+"=") })
	}
	set := func(name, value string) {
		unset(name)
		env = append(env, name+"="+value)
	}
	set(configVariable, cmp.Or(c.File, NoFile))
	for _, k := range keys {
		if c.hookNeeds(k) {
			set(envName(k.name), cmp.Or(oneLine(k.show(&c)), useDefault))
			for _, part := range partsOf[k.shape] {
				unset(envName(k.name + "." + part)) // a part would win over the whole
			}
		}
	}
	return env
}

// hookNeeds reports whether the file alone may fail to give a hook k's value.
func (c *Config) hookNeeds(k key) bool {
	switch origin, given := c.Origins[k.name]; {
	case k.name == "node", k.name == "run_dir": // their defaults depend on who asks
		return true
	case c.Origins == nil: // built in Go
		defaults := Default()
		return !k.equal(c, &defaults) || k.name == "fence.wait"
	default:
		return given && origin.File == ""
	}
}

// oneLine writes a value as setText reads it. Go's quoting is valid YAML.
func oneLine(n *yaml.Node) string {
	var items []string
	switch {
	case n.Kind == yaml.SequenceNode:
		for _, item := range n.Content {
			items = append(items, oneLine(item))
		}
		return "[" + strings.Join(items, ", ") + "]"
	case n.Kind == yaml.MappingNode:
		for name, value := range pairs(n) {
			items = append(items, name.Value+": "+oneLine(value))
		}
		return "{" + strings.Join(items, ", ") + "}"
	case n.Style == yaml.DoubleQuotedStyle:
		return fmt.Sprintf("%q", n.Value)
	}
	return n.Value
}
