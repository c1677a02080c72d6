package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"go.yaml.in/yaml/v3"
)

// AgentsKey is the setting that lists the fence agents.
const AgentsKey = "fence.agents"

const (
	// MaxAgents bounds the list, and with it the time that one fence can take.
	MaxAgents = 8
	// UsualAgentTimeout is the default timeout of an agent that, like most, gives the power 20 s to drop.
	UsualAgentTimeout = time.Minute
)

// FenceAgent is a ClusterLabs fence agent, with what it needs to reach each node's power.
type FenceAgent struct {
	Agent   string        `json:"agent"`             // a program's name or path
	Timeout time.Duration `json:"timeout,omitempty"` // 0: it follows from the agent's parameters
	AgentParams
	// Nodes has the nodes that this agent can power off. Their parameters win over the common ones.
	Nodes map[string]AgentParams `json:"nodes"`
}

// AgentParams are parameters by name.
type AgentParams struct {
	Params  map[string]string `json:"params,omitempty"`
	Secrets map[string]string `json:"secrets,omitempty"` // the files that hold their values, as written
}

// IsSecretParam reports whether agents use a parameter of this name for a credential.
func IsSecretParam(name string) bool {
	return slices.Contains([]string{"password", "passwd", "snmp_priv_passwd", "community", "hexadecimal_kg", "secret_key", "apikey", "token"}, name)
}

// Covers reports whether an agent can power node off.
func (f Fence) Covers(node string) bool {
	return slices.ContainsFunc(f.Agents, func(a FenceAgent) bool {
		_, listed := a.Nodes[node]
		return listed
	})
}

// AgentsTime is about the longest that all the agents take to fail, one after another.
func (f Fence) AgentsTime() (sum time.Duration) {
	for _, a := range f.Agents {
		sum += cmp.Or(a.Timeout, UsualAgentTimeout)
	}
	return sum
}

// AgentProblem describes a fault in an agent, at the line of the part that path leads to, such as "nodes", "a", "ip".
func (c Config) AgentProblem(agent int, path []string, cause string) Problem {
	p := c.Problem(AgentsKey, "%s: %s", c.Fence.Agents[agent].Agent, cause)
	key := AgentsKey
	for _, part := range slices.Concat([]string{strconv.Itoa(agent)}, path) {
		key += " " + part
		if origin, known := c.Origins[key]; known {
			p.Origin = origin
		}
	}
	return p
}

// agentsRow also keeps the line of each part, since an agent's parameters are judged long after the file is read.
func agentsRow() key {
	as := codec[[]FenceAgent]{shape: listShape, parse: parseAgents, show: showAgents}
	k := row(AgentsKey, onReload, as, func(c *Config) *[]FenceAgent { return &c.Fence.Agents })
	set := k.set
	k.set = func(c *Config, n *yaml.Node) error {
		maps.DeleteFunc(c.Origins, func(key string, _ Origin) bool { return strings.HasPrefix(key, AgentsKey+" ") })
		if c.Origins[AgentsKey].File != "" {
			for i, item := range n.Content {
				c.noteLines(AgentsKey+" "+strconv.Itoa(i), item.Line, item)
			}
		}
		return set(c, n)
	}
	return k
}

func (c *Config) noteLines(key string, line int, n *yaml.Node) {
	c.Origins[key] = Origin{File: c.File, Line: line}
	if n.Kind == yaml.MappingNode {
		for name, value := range pairs(n) {
			c.noteLines(key+" "+strings.TrimSpace(name.Value), name.Line, value)
		}
	}
}

func parseAgents(n *yaml.Node, _ []FenceAgent) (agents []FenceAgent, err error) {
	switch {
	case n.Kind != yaml.SequenceNode:
		return nil, errors.New(`expected a list, whose items start like "- agent: fence_ipmilan"`)
	case len(n.Content) > MaxAgents:
		return nil, fmt.Errorf("the list is longer than the limit of %d", MaxAgents)
	}
	for _, item := range n.Content {
		agent, fault := parseAgent(item)
		agents, err = append(agents, agent), errors.Join(err, atLine(item, fault))
	}
	return agents, err
}

var agentParts = []string{"agent", "params", "secrets", "nodes", "timeout"}

func parseAgent(n *yaml.Node) (a FenceAgent, err error) {
	err = eachEntry(n, "an agent", "{agent: fence_ipmilan, nodes: {a: {ip: 192.0.2.211}}}", func(part string, value *yaml.Node) (err error) {
		switch part {
		case "agent":
			if a.Agent, err = text.parse(value, ""); err == nil && strings.ContainsAny(a.Agent, " \t") && !strings.Contains(a.Agent, "/") {
				err = errors.New("agent is only the program's name; put its options under params")
			}
		case "timeout":
			if a.Timeout, err = positiveDuration.parse(value, 0); a.Timeout > MaxDuration {
				err = errors.New("the timeout is too long; the most is a year (8760h)")
			}
		case "params":
			a.Params, err = parseParams(part, value)
		case "secrets":
			a.Secrets, err = parseParams(part, value)
		case "nodes":
			a.Nodes, err = parseAgentNodes(value)
		default:
			err = fmt.Errorf("unknown key %s%s An agent takes %s", quote(part), Suggest(part, agentParts), strings.Join(agentParts, ", "))
		}
		return err
	})
	switch {
	case err != nil:
	case a.Agent == "":
		err = errors.New("an item names no program; add a line such as agent: fence_ipmilan")
	case len(a.Nodes) == 0:
		err = errors.New("an agent needs nodes, which says where each node's power is: nodes: {a: {ip: 192.0.2.211}, b: {ip: 192.0.2.212}}")
	}
	return a, err
}

func parseAgentNodes(n *yaml.Node) (map[string]AgentParams, error) {
	nodes := map[string]AgentParams{}
	return nodes, eachEntry(n, "nodes", "{a: {ip: 192.0.2.211}}", func(node string, entry *yaml.Node) error {
		var own AgentParams
		err := eachEntry(entry, "node "+node, "{ip: 192.0.2.211}", func(name string, value *yaml.Node) (err error) {
			if name == "secrets" {
				own.Secrets, err = parseParams(name, value)
				return err
			}
			return addParam(&own.Params, name, value)
		})
		nodes[node] = own
		return cmp.Or(CheckName(node), err)
	})
}

func parseParams(what string, n *yaml.Node) (params map[string]string, err error) {
	err = eachEntry(n, what, "{NAME: VALUE}", func(name string, value *yaml.Node) error { return addParam(&params, name, value) })
	return params, err
}

func addParam(params *map[string]string, name string, n *yaml.Node) error {
	value, err := text.parse(n, "")
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", name, err)
	case isNull(n) || value == "":
		return fmt.Errorf("%s has no value; give one, and quote a value that has a comma", name)
	case *params == nil:
		*params = map[string]string{}
	}
	(*params)[name] = value
	return nil
}

var entryName = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^\w[\w.-]{0,63}$`) })

// eachEntry reads a mapping, and gives each fault its line. A key that is no plain name
// is never quoted, since in "password=secret" the value is part of the key.
func eachEntry(n *yaml.Node, what, example string, read func(name string, value *yaml.Node) error) error {
	if n.Kind != yaml.MappingNode && !isNull(n) {
		return fmt.Errorf("%s must be a mapping, such as %s", what, example)
	}
	var errs []error
	seen := map[string]bool{}
	for key, value := range pairs(n) {
		var err error
		name := strings.TrimSpace(key.Value)
		switch {
		case key.Tag == "!!merge":
			err = errors.New("merge keys (<<) are not supported; write the keys out")
		case !entryName().MatchString(name):
			err = fmt.Errorf(`%s has a key that is not a name; write each entry as "NAME: VALUE", with a space after the colon`, what)
		case seen[name]:
			err = fmt.Errorf("%s is given twice; remove one", name)
		default:
			err = read(name, value)
		}
		seen[name], errs = true, append(errs, atLine(key, err))
	}
	return errors.Join(errs...)
}

func showAgents(agents []FenceAgent) *yaml.Node {
	list := &yaml.Node{Kind: yaml.SequenceNode}
	for _, a := range agents {
		item, nodes := showParams(map[string]string{"agent": a.Agent}), showParams(nil)
		for _, node := range slices.Sorted(maps.Keys(a.Nodes)) {
			own := showParams(a.Nodes[node].Params)
			addFilled(own, "secrets", showParams(a.Nodes[node].Secrets))
			nodes.Content = append(nodes.Content, scalarNode(node), own)
		}
		addFilled(item, "params", showParams(a.Params))
		addFilled(item, "secrets", showParams(a.Secrets))
		addFilled(item, "nodes", nodes)
		addFilled(item, "timeout", positiveDuration.show(a.Timeout))
		list.Content = append(list.Content, item)
	}
	return list
}

func addFilled(mapping *yaml.Node, name string, value *yaml.Node) {
	if value.Value != "" || len(value.Content) > 0 {
		mapping.Content = append(mapping.Content, scalarNode(name), value)
	}
}

func showParams(params map[string]string) *yaml.Node {
	n := &yaml.Node{Kind: yaml.MappingNode}
	for _, name := range slices.Sorted(maps.Keys(params)) {
		n.Content = append(n.Content, scalarNode(name), quotedNode(params[name]))
	}
	return n
}

// maskedAgents returns a copy without the credentials that were written among the params.
func maskedAgents(agents []FenceAgent) (masked []FenceAgent) {
	mask := func(p AgentParams) AgentParams {
		p.Params = maps.Clone(p.Params)
		for name := range p.Params {
			if IsSecretParam(name) {
				p.Params[name] = "***"
			}
		}
		return p
	}
	for _, a := range agents {
		a.AgentParams, a.Nodes = mask(a.AgentParams), maps.Clone(a.Nodes)
		for node, own := range a.Nodes {
			a.Nodes[node] = mask(own)
		}
		masked = append(masked, a)
	}
	return masked
}

// agentWarnings names each credential that is written in the settings.
func (c Config) agentWarnings() (warnings []string) {
	for i, a := range c.Fence.Agents {
		look := func(params map[string]string, path ...string) {
			for _, name := range slices.Sorted(maps.Keys(params)) {
				if IsSecretParam(name) {
					cause := fmt.Sprintf("whoever can read the settings can read %s; keep it in a file, and write secrets: {%[1]s: FILE}", name)
					warnings = append(warnings, c.AgentProblem(i, append(path, name), cause).String())
				}
			}
		}
		look(a.Params, "params")
		for _, node := range slices.Sorted(maps.Keys(a.Nodes)) {
			look(a.Nodes[node].Params, "nodes", node)
		}
	}
	return slices.Compact(warnings)
}
