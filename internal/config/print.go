package config

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

var plainValue = regexp.MustCompile(`^[\w/]([\w/.:-]*[\w/])?$|^-[0-9]+$`)

// YAML renders the effective settings as a file that Load reads. Credentials in
// a health URL or an agent's params are masked; commands appear as written.
func (c Config) YAML() string {
	mask := func(check *Check) { check.HTTP = redact(check.HTTP) }
	c.Health.Active, c.Health.Standby = c.Health.Active.changed(mask), c.Health.Standby.changed(mask)
	c.Fence.Agents = maskedAgents(c.Fence.Agents)
	c.Stack = c.Stack.masked()
	if len(c.Etcd.Embedded.Members) > 0 {
		c.Etcd.Endpoints = nil // derived
	}
	var out strings.Builder
	opened := map[string]bool{}
	for _, k := range keys {
		n := k.show(&c)
		value := oneLine(n)
		if value == "" || value == "[]" || strings.HasPrefix(k.name, postgresqlSection) && !c.PostgreSQL.IsSet() {
			continue
		}
		if n.Kind == yaml.ScalarNode && (!plainValue.MatchString(value) || strings.EqualFold(value, "null")) {
			value = strconv.Quote(value)
		}
		path := strings.Split(k.name, ".")
		last := len(path) - 1
		for depth := range last {
			if section := strings.Join(path[:depth+1], "."); !opened[section] {
				opened[section] = true
				fmt.Fprintf(&out, "%*s%s:\n", 2*depth, "", path[depth])
			}
		}
		fmt.Fprintf(&out, "%*s%s: %s\n", 2*last, "", path[last], value)
	}
	return out.String()
}
