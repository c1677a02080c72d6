package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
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
	stackShape
)

// partsOf has the keys of the shapes that can be written as a mapping.
var partsOf = map[shape][]string{
	commandShape: {"run", "timeout", "user"},
	checkShape:   {"run", "tcp", "http", "pidfile", "process", "systemd", "ping", "all", "timeout", "user", "ca"},
}

// isOption reports whether a part adds to a form, and is none itself.
func isOption(part string) bool { return part == "timeout" || part == "user" || part == "ca" }

// Shell commands can start with [ or { too, so only these openings are YAML.
var structuredCommand = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^(\[\s*["'][^"']*["']\s*[,\]]|\["|\{\s*["']?(run|tcp|http|pidfile|process|systemd|ping|all|timeout|user|ca)["']?\s*:)`)
})

// structured reports whether the text of a variable or flag is to be read as YAML.
func (s shape) structured(value string) bool {
	value = strings.TrimSpace(value)
	switch s {
	case listShape: // but not [::1]:2379, nor [::1],[::2]
		inner, closed := strings.CutSuffix(value, "]")
		sequence := closed && strings.HasPrefix(value, "[") && (strings.ContainsAny(inner, `"'`) || !strings.Contains(inner, "]"))
		return sequence || strings.HasPrefix(value, "{")
	case stackShape:
		return strings.HasPrefix(value, "[") || strings.HasPrefix(value, "-")
	case mapShape:
		return strings.HasPrefix(value, "{")
	case commandShape, checkShape:
		return structuredCommand().MatchString(value)
	}
	return false
}

var (
	endpointList = list(func(s string) (string, error) { return s, nil }, func(s string) string { return s })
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
