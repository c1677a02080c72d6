package config

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"baton/hooks"
)

// A shape says which YAML forms a key takes besides a scalar.
type shape int

const (
	scalarShape shape = iota
	listShape
	mapShape
	commandShape
	checkShape
)

// partsOf has the keys of the shapes that can be written as a mapping.
var partsOf = map[shape][]string{commandShape: {"run", "timeout"}, checkShape: {"run", "tcp", "http", "timeout"}}

// Shell commands can start with [ or { too, so only these openings are YAML.
var structuredCommand = regexp.MustCompile(`^(\[\s*["'][^"']*["']\s*[,\]]|\["|\{\s*["']?(run|tcp|http|timeout)["']?\s*:)`)

// structured reports whether the text of a variable or flag is to be read as YAML.
func (s shape) structured(value string) bool {
	value = strings.TrimSpace(value)
	switch s {
	case listShape: // but not [::1]:2379, nor [::1],[::2]
		inner, closed := strings.CutSuffix(value, "]")
		return closed && strings.HasPrefix(value, "[") && (strings.ContainsAny(inner, `"'`) || !strings.Contains(inner, "]"))
	case mapShape:
		return strings.HasPrefix(value, "{")
	case commandShape, checkShape:
		return structuredCommand.MatchString(value)
	}
	return false
}

var (
	endpointList = list(func(s string) (string, error) { return s, nil }, func(s string) string { return s })
	addressList  = list(parseAddress, netip.Prefix.String)
	check        = codec[Check]{shape: checkShape, parse: checkShape.parseCheck, show: showCheck}
	command      = codec[hooks.Command]{shape: commandShape, parse: parseCommand, show: showCommand}
)

// list builds a codec for a YAML list, or a string split at commas and spaces.
func list[T any](parse func(string) (T, error), show func(T) string) codec[[]T] {
	return codec[[]T]{
		shape: listShape,
		parse: func(n *yaml.Node, _ []T) ([]T, error) {
			items := []*yaml.Node{n}
			if n.Kind == yaml.SequenceNode {
				items = n.Content
			}
			var values []T
			var errs []error
			for _, item := range items {
				s, err := listItem(item)
				errs = append(errs, atLine(item, err))
				for word := range strings.FieldsFuncSeq(s, isSeparator) {
					if len(values) == MaxListItems {
						return nil, fmt.Errorf("the list is longer than the limit of %d", MaxListItems)
					}
					v, err := parse(word)
					values, errs = append(values, v), append(errs, atLine(item, err))
				}
			}
			return values, errors.Join(errs...)
		},
		show: func(values []T) *yaml.Node {
			n := &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
			for _, v := range values {
				n.Content = append(n.Content, quotedNode(show(v)))
			}
			return n
		},
	}
}

func isSeparator(r rune) bool { return r == ',' || unicode.IsSpace(r) }

func listItem(n *yaml.Node) (string, error) {
	if n.Kind != yaml.ScalarNode {
		return "", errors.New("expected a list of addresses; quote an IPv6 address that starts with [ or ends with a colon")
	}
	return scalarText(n)
}

func quotedNode(s string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Style: yaml.DoubleQuotedStyle, Value: s}
}

func parseAddress(s string) (netip.Prefix, error) {
	if p, err := netip.ParsePrefix(s); err == nil {
		return p, nil
	}
	addr, err := netip.ParseAddr(s)
	switch {
	case err != nil:
		return netip.Prefix{}, fmt.Errorf("%s is not an IP address; write it like 192.0.2.100, 192.0.2.100/24 or 2001:db8::100", quote(s))
	case addr.Zone() != "":
		return netip.Prefix{}, fmt.Errorf("%s has a zone; name the interface in vip.interface instead", quote(s))
	}
	return netip.PrefixFrom(addr, addr.BitLen()), nil
}

func parseCommand(n *yaml.Node, old hooks.Command) (hooks.Command, error) {
	c, err := commandShape.parseCheck(n, Check{Command: old})
	return c.Command, err
}

// parseCheck replaces what is run, and keeps an earlier timeout unless n has one.
func (s shape) parseCheck(n *yaml.Node, old Check) (Check, error) {
	if n.Kind != yaml.MappingNode {
		run, err := parseRun(n)
		if run.IsSet() {
			run.Timeout = old.Command.Timeout
		}
		return Check{Command: run}, err
	}
	var next Check
	var errs []error
	var seen []string
	timeout := old.Command.Timeout
	for name, value := range pairs(n) {
		var err error
		switch part := strings.TrimSpace(name.Value); {
		case !slices.Contains(partsOf[s], part):
			err = fmt.Errorf("unknown key %s; did you mean %s? It takes %s", quote(part), Nearest(part, partsOf[s]), strings.Join(partsOf[s], ", "))
		case slices.Contains(seen, part):
			err = fmt.Errorf("%s is given twice; remove one", part)
		case isNull(value) || value.Kind == yaml.ScalarNode && strings.TrimSpace(value.Value) == "":
			err = fmt.Errorf("%s has no value; give one or remove it", part)
		case part == "run":
			next.Command, err = parseRun(value)
		case part == "tcp":
			next.TCP, err = text.parse(value, "")
		case part == "http":
			next.HTTP, err = text.parse(value, "")
		case part == "timeout":
			timeout, err = positiveDuration.parse(value, 0)
		}
		seen, errs = append(seen, strings.TrimSpace(name.Value)), append(errs, atLine(name, err))
	}
	switch {
	case !next.IsSet():
		next = old
	case !next.Command.IsSet() && !slices.Contains(seen, "timeout"):
		timeout = 0 // it belonged to the command that tcp or http replaces
	}
	next.Command.Timeout = timeout
	return next, errors.Join(errs...)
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
	case c.TCP != "":
		n.Content = []*yaml.Node{scalarNode("tcp"), quotedNode(c.TCP)}
	case c.HTTP != "":
		n.Content = []*yaml.Node{scalarNode("http"), quotedNode(c.HTTP)}
	case c.Command.Shell != "":
		n.Content = []*yaml.Node{scalarNode("run"), quotedNode(c.Command.Shell)}
	default:
		n.Content = []*yaml.Node{scalarNode("run"), endpointList.show(c.Command.Argv)}
	}
	if c.Command.Timeout != 0 {
		n.Content = append(n.Content, scalarNode("timeout"), duration.show(c.Command.Timeout))
	}
	return n
}
