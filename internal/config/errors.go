package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Problem is one fault in the settings.
type Problem struct {
	Origin Origin
	Key    string // empty when the fault is in no single key
	Cause  string
	// meant is for an unknown key: it has that key and those that it may stand for, with spaces between.
	meant string
}

func (p Problem) String() string {
	parts := []string{p.Origin.String(), p.Key, p.Cause}
	return strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), ": ")
}

func (o Origin) String() string {
	switch {
	case o.File == "":
		return o.Name
	case o.Line == 0:
		return o.File
	}
	return o.File + ":" + strconv.Itoa(o.Line)
}

// Problems is the error of Load and Validate: every fault found, one a line.
type Problems []Problem

const maxProblemsShown = 30

func (ps Problems) Error() string {
	var lines []string
	for _, p := range ps[:min(len(ps), maxProblemsShown)] {
		lines = append(lines, p.String())
	}
	if len(ps) > maxProblemsShown {
		lines = append(lines, fmt.Sprintf("and %d more", len(ps)-maxProblemsShown))
	}
	return strings.Join(lines, "\n")
}

// Err returns ps as an error, or nil if there are none.
func (ps Problems) Err() error {
	if len(ps) == 0 {
		return nil
	}
	return ps
}

// Problem describes a fault in a key, at the place where the key was set.
func (c Config) Problem(key, format string, args ...any) Problem {
	origin, ok := c.Origins[key]
	if !ok {
		origin = Origin{File: c.File}
	}
	return Problem{Origin: origin, Key: key, Cause: fmt.Sprintf(format, args...)}
}

// lineError points into a value that spans lines.
type lineError struct {
	line int
	error
}

func atLine(n *yaml.Node, err error) error {
	if err == nil {
		return nil
	}
	return lineError{n.Line, err}
}

// quote renders the user's text for a message: short, printable, and without
// the parts of a URL that carry credentials.
func quote(s string) string {
	s = redact(s)
	if runes := []rune(s); len(runes) > 80 {
		s = string(runes[:80]) + "..."
	}
	return strconv.Quote(s)
}

func redact(s string) string {
	if at := strings.LastIndex(s, "@"); at >= 0 {
		scheme, _, found := strings.Cut(s[:at], "://")
		if s = "***" + s[at:]; found {
			s = scheme + "://" + s
		}
	}
	if before, _, found := strings.Cut(s, "?"); found {
		s = before + "?***"
	}
	return s
}
