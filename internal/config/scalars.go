package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"go.yaml.in/yaml/v3"
)

// A codec converts between YAML and one type. parse gets the value so far,
// because a variable may change one part of a mapping and leave the rest.
type codec[T any] struct {
	shape shape
	parse func(n *yaml.Node, old T) (T, error)
	show  func(T) *yaml.Node
}

// scalar builds a codec that goes by the text alone, whatever type YAML gave
// it: "5" is a number where one is wanted, and 007 or no can be a name.
func scalar[T any](parse func(string) (T, error), show func(T) string) codec[T] {
	return codec[T]{
		parse: func(n *yaml.Node, old T) (T, error) {
			s, err := scalarText(n)
			if err != nil {
				return old, err
			}
			return parse(s)
		},
		show: func(v T) *yaml.Node { return scalarNode(show(v)) },
	}
}

func scalarText(n *yaml.Node) (string, error) {
	if n.Kind != yaml.ScalarNode {
		return "", errors.New("expected one value, not a list or a mapping; quote a value that starts with [ or {")
	}
	s := strings.TrimSpace(n.Value)
	switch {
	case len(s) > MaxValueBytes:
		return "", fmt.Errorf("the value is longer than the limit of %d bytes", MaxValueBytes)
	case strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsGraphic(r) && r != '\t' && r != '\n' }):
		return "", errors.New("the value has an invisible or control character; type it again")
	}
	return s, nil
}

func scalarNode(s string) *yaml.Node { return &yaml.Node{Kind: yaml.ScalarNode, Value: s} }

var (
	text      = scalar(parseText, func(s string) string { return s })
	textOrOff = scalar(parseTextOrOff, func(s string) string { return cmp.Or(s, "off") })
	boolean   = scalar(parseBool, strconv.FormatBool)
	integer   = scalar(parseInt, strconv.Itoa)
	duration  = scalar(parseDuration, time.Duration.String)
	// positiveDuration is for fields whose zero means "derive it".
	positiveDuration = scalar(parsePositiveDuration, showPositiveDuration)
	logLevel         = scalar(parseLevel, func(l slog.Level) string { return strings.ToLower(l.String()) })
)

func parseText(s string) (string, error) {
	if strings.Contains(s, "\n") {
		return "", errors.New("the value must be on one line")
	}
	return s, nil
}

func isOff(s string) bool {
	on, err := parseBool(s)
	return err == nil && !on
}

func parseTextOrOff(s string) (string, error) {
	if isOff(s) {
		return "", nil
	}
	if _, err := parseBool(s); err == nil {
		return "", fmt.Errorf("%s is not enough; give the address or path itself, or off", quote(s))
	}
	return parseText(s)
}

func parseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "y", "on", "1":
		return true, nil
	case "false", "no", "n", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%s is neither true nor false", quote(s))
}

func parseInt(s string) (int, error) {
	n, err := strconv.ParseInt(s, 10, 32)
	if errors.Is(err, strconv.ErrRange) {
		return 0, fmt.Errorf("%s does not fit in 32 bits", quote(s))
	} else if err != nil {
		return 0, fmt.Errorf("%s is not a whole number", quote(s))
	}
	return int(n), nil
}

var (
	bareNumber      = regexp.MustCompile(`^[+-]?[0-9.]+$`)
	spaceAroundUnit = regexp.MustCompile(`([0-9]) *([a-zµ]+) *`)
)

func parseDuration(s string) (time.Duration, error) {
	spelt := spaceAroundUnit.ReplaceAllString(s, "$1$2")
	if bareNumber.MatchString(s) {
		spelt += "s"
	}
	d, err := time.ParseDuration(spelt)
	if err != nil {
		return 0, fmt.Errorf("%s is not a duration; write it like 500ms, 2.5s, 10m or 1h", quote(s))
	}
	return d, nil
}

func parsePositiveDuration(s string) (time.Duration, error) {
	d, err := parseDuration(s)
	if err == nil && d <= 0 {
		err = errors.New("must be more than 0; leave it out to get the default")
	}
	return d, err
}

func showPositiveDuration(d time.Duration) string {
	if d == 0 {
		return ""
	}
	return d.String()
}

var levels = map[string]slog.Level{"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "warning": slog.LevelWarn, "error": slog.LevelError}

func parseLevel(s string) (slog.Level, error) {
	if level, known := levels[strings.ToLower(s)]; known {
		return level, nil
	}
	return 0, fmt.Errorf("%s is not one of debug, info, warn, error", quote(s))
}

func enum[T ~string](values []T) codec[T] {
	parse := func(s string) (T, error) {
		v := T(strings.ReplaceAll(strings.ToLower(s), "-", "_"))
		return v, oneOf(v, values)
	}
	return scalar(parse, func(v T) string { return string(v) })
}

func oneOf[T ~string](v T, values []T) error {
	if slices.Contains(values, v) {
		return nil
	}
	names := make([]string, len(values))
	for i, value := range values {
		names[i] = string(value)
	}
	return fmt.Errorf("%s is not one of %s", quote(string(v)), strings.Join(names, ", "))
}

// limit extends a codec with the word that stands for no bound.
func limit[T time.Duration | int](finite codec[T], word string) codec[Limit[T]] {
	return codec[Limit[T]]{
		parse: func(n *yaml.Node, _ Limit[T]) (Limit[T], error) {
			if strings.EqualFold(strings.TrimSpace(n.Value), word) {
				return Limit[T]{}, nil
			}
			v, err := finite.parse(n, 0)
			if err != nil {
				err = fmt.Errorf("%w (%s is also allowed)", err, word)
			}
			return Finite(v), err
		},
		show: func(l Limit[T]) *yaml.Node {
			if !l.Finite {
				return scalarNode(word)
			}
			return finite.show(l.Value)
		},
	}
}
