package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
	"go.yaml.in/yaml/v3"
)

// Problem is one fault in the settings.
type Problem struct {
	Origin Origin
	Key    string // empty when the fault is in no single key
	Cause  string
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

// Nearest returns the candidate that is the fewest edits away from word.
func Nearest(word string, candidates []string) string {
	return nearestBy(candidates, func(c string) int { return distance(word, c) })
}

func nearestBy(candidates []string, cost func(string) int) string {
	if len(candidates) == 0 {
		return ""
	}
	return slices.MinFunc(candidates, func(a, b string) int { return cost(a) - cost(b) })
}

// distance counts an abbreviation as a single slip. Long words are cut, as the
// cost is quadratic.
func distance(word, candidate string) int {
	word, candidate = strings.ToLower(word[:min(len(word), 64)]), strings.ToLower(candidate)
	d := levenshtein.ComputeDistance(word, candidate)
	if len(word) >= 3 && strings.HasPrefix(candidate, word) {
		return min(d, 1)
	}
	return d
}

// nearestKey also finds a key that is spelt well but sits in the wrong section.
func nearestKey(path string) string {
	last := func(s string) string { return s[strings.LastIndex(s, ".")+1:] }
	var names []string
	for _, k := range keys {
		for i, r := range k.name {
			if r == '.' {
				names = append(names, k.name[:i])
			}
		}
		names = append(names, k.name)
	}
	return nearestBy(names, func(name string) int {
		return min(2*distance(path, name), 2*distance(last(path), last(name))+3)
	})
}
