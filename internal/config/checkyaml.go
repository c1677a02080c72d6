package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"baton/hooks"
)

func parseCommand(n *yaml.Node, old hooks.Command) (hooks.Command, error) {
	c, err := commandShape.parseCheck(n, Check{Command: old})
	return c.Command, err
}

// parseCheck replaces what is run, and keeps an earlier timeout, user or ca unless n has one.
func (s shape) parseCheck(n *yaml.Node, old Check) (Check, error) {
	if n.Kind != yaml.MappingNode {
		run, err := parseRun(n)
		if run.IsSet() {
			run.Timeout, run.User = old.Command.Timeout, old.Command.User
		}
		return Check{Command: run}, err
	}
	var next Check
	var errs []error
	var seen []string
	timeout, user := old.Command.Timeout, old.Command.User
	for name, value := range pairs(n) {
		var err error
		switch part := strings.TrimSpace(name.Value); {
		case !slices.Contains(partsOf[s], part):
			err = fmt.Errorf("unknown key %s%s It takes %s", quote(part), Suggest(part, partsOf[s]), strings.Join(partsOf[s], ", "))
		case slices.Contains(seen, part):
			err = fmt.Errorf("%s is given twice; remove one", part)
		case isNull(value) || value.Kind == yaml.ScalarNode && strings.TrimSpace(value.Value) == "":
			err = fmt.Errorf("%s has no value; give one or remove it", part)
		case part == "run":
			next.Command, err = parseRun(value)
		case part == "ping":
			next.Ping, err = parsePing(value)
		case part == "all":
			next.All, err = parseAll(value)
		case part == "timeout":
			timeout, err = positiveDuration.parse(value, 0)
		case part == "user":
			user, err = text.parse(value, "")
		default:
			*next.textParts()[part], err = text.parse(value, "")
		}
		seen, errs = append(seen, strings.TrimSpace(name.Value)), append(errs, atLine(name, err))
	}
	ca := next.CA
	if next.usesTLS() || !next.IsSet() || !old.IsSet() { // otherwise it belonged to the URL that is replaced
		ca = cmp.Or(ca, old.CA)
	}
	if next.IsSet() && old.IsSet() && !next.takesUser() && !slices.Contains(seen, "user") {
		user = "" // it belonged to the check that is replaced
	}
	switch {
	case !next.IsSet():
		next = old
	case !next.Command.IsSet() && !slices.Contains(seen, "timeout"):
		timeout = 0 // it belonged to the command that is replaced
	}
	next.Command.Timeout, next.Command.User, next.CA = timeout, user, ca
	return next, errors.Join(errs...)
}

// textParts has the parts whose value is plain text.
func (c *Check) textParts() map[string]*string {
	return map[string]*string{"tcp": &c.TCP, "http": &c.HTTP, "ca": &c.CA, "pidfile": &c.Pidfile, "process": &c.Process, "systemd": &c.Systemd}
}

func parsePing(n *yaml.Node) (netip.Addr, error) {
	s, err := text.parse(n, "")
	if err != nil {
		return netip.Addr{}, err
	}
	addr, err := netip.ParseAddr(s)
	if err != nil {
		return addr, fmt.Errorf(`%s is not an IP address; write it like {ping: 192.0.2.1} or {ping: "2001:db8::1"}`, quote(s))
	}
	return addr, nil
}

// parseAll looks for its items' faults itself, since only here is each one's line known.
func parseAll(n *yaml.Node) ([]Check, error) {
	if n.Kind != yaml.SequenceNode || len(n.Content) == 0 {
		return nil, errors.New("all needs a list of checks, such as {all: [{process: nginx}, {tcp: 127.0.0.1:80}]}")
	}
	var members []Check
	var errs []error
	for _, item := range n.Content {
		member, err := checkShape.parseCheck(item, Check{})
		switch {
		case err != nil:
		case isNull(item) || !member.IsSet():
			err = errEmptyMember
		case strings.HasPrefix(member.Command.Shell, "-"):
			err = errors.New("each item of all is a whole check; give a command with arguments a list of its own: {all: [[PROGRAM, ARGUMENT]]}")
		default:
			err = member.fault()
		}
		members, errs = append(members, member), append(errs, atLine(item, err))
	}
	return members, errors.Join(errs...)
}

// parseRun never quotes the command, which may hold a password.
func parseRun(n *yaml.Node) (hooks.Command, error) {
	switch n.Kind {
	case yaml.ScalarNode:
		return hooks.Command{Shell: strings.TrimSpace(n.Value)}, nil
	case yaml.SequenceNode:
		var c hooks.Command
		for _, arg := range n.Content {
			if arg.Kind != yaml.ScalarNode {
				return hooks.Command{}, atLine(arg, errors.New("an argument must be a string; quote it"))
			}
			c.Argv = append(c.Argv, arg.Value)
		}
		return c, nil
	}
	return hooks.Command{}, errors.New("expected a shell string or a list of arguments; quote a command that contains \": \"")
}

func showCommand(c hooks.Command) *yaml.Node { return showCheck(Check{Command: c}) }

func showCheck(c Check) *yaml.Node {
	if !c.IsSet() {
		return scalarNode("")
	}
	n := &yaml.Node{Kind: yaml.MappingNode, Style: yaml.FlowStyle}
	switch {
	case c.Ping.IsValid():
		n.Content = []*yaml.Node{scalarNode("ping"), quotedNode(c.Ping.String())}
	case len(c.All) > 0:
		members := &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
		for _, member := range c.All {
			members.Content = append(members.Content, showCheck(member))
		}
		n.Content = []*yaml.Node{scalarNode("all"), members}
	case c.Command.Shell != "":
		n.Content = []*yaml.Node{scalarNode("run"), quotedNode(c.Command.Shell)}
	case len(c.Command.Argv) > 0:
		n.Content = []*yaml.Node{scalarNode("run"), endpointList.show(c.Command.Argv)}
	}
	texts := c.textParts()
	for _, part := range partsOf[checkShape] {
		if value := texts[part]; value != nil && *value != "" {
			n.Content = append(n.Content, scalarNode(part), quotedNode(*value))
		}
	}
	if c.Command.Timeout != 0 {
		n.Content = append(n.Content, scalarNode("timeout"), duration.show(c.Command.Timeout))
	}
	if c.Command.User != "" {
		n.Content = append(n.Content, scalarNode("user"), quotedNode(c.Command.User))
	}
	return n
}
