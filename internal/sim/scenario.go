package sim

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"baton/internal/config"
)

// MaxScenarioBytes is the largest scenario file.
const MaxScenarioBytes = 64 << 10

// Scenario is a group, what happens to it, and what is expected of it.
type Scenario struct {
	file  string
	nodes []settings
	// given are the keys that were set, by node, since some defaults follow other keys.
	given map[string][]string
	lines []line
	end   time.Duration
}

// line is one `at` line: a fault, or an expectation.
type line struct {
	number int
	text   string
	at     time.Duration
	fault  *fault
	expect *expectation
	args   arguments
	lasts  time.Duration
}

// Load reads a scenario. An error names the file, the line and the cause.
func Load(path string) (*Scenario, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, MaxScenarioBytes+1))
	if err != nil {
		return nil, err
	}
	return parse(path, string(text))
}

func parse(file, text string) (*Scenario, error) {
	if len(text) > MaxScenarioBytes {
		return nil, fmt.Errorf("%s: a scenario may have at most %d KiB", file, MaxScenarioBytes>>10)
	}
	if !utf8.ValidString(text) || strings.ContainsRune(text, 0) {
		return nil, fmt.Errorf("%s: this is not UTF-8 text; save it as UTF-8", file)
	}
	s := &Scenario{file: file, given: map[string][]string{}}
	for i, raw := range strings.Split(strings.TrimPrefix(text, "\ufeff"), "\n") {
		raw, _, _ = strings.Cut(raw, "#")
		if words := strings.Fields(raw); len(words) > 0 {
			if err := s.parseLine(i+1, words); err != nil {
				return nil, fmt.Errorf("%s:%d: %w", file, i+1, err)
			}
		}
	}
	if err := s.finish(); err != nil {
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	return s, nil
}

var errNoNodes = errors.New("a scenario begins with its nodes, such as `nodes a b c`")

func unknown(kind, word string, known []string) error {
	return fmt.Errorf("unknown %s %q%s There are: %s", kind, word, config.Suggest(word, known), strings.Join(known, ", "))
}

func namesOf[T any](rows []T, name func(T) string) []string {
	names := make([]string, len(rows))
	for i, row := range rows {
		names[i] = name(row)
	}
	return names
}

// lookUp returns the row that word names.
func lookUp[T any](kind, word string, rows []T, name func(T) string) (*T, error) {
	names := namesOf(rows, name)
	if i := slices.Index(names, word); i >= 0 {
		return &rows[i], nil
	}
	return nil, unknown(kind, word, names)
}

func (s *Scenario) node(name string) (*settings, error) {
	return lookUp("node", name, s.nodes, func(n settings) string { return n.Node })
}

func (s *Scenario) parseLine(number int, words []string) error {
	switch keyword := words[0]; {
	case keyword == "nodes":
		return s.parseNodes(words[1:])
	case keyword != "set" && keyword != "at":
		return unknown("keyword", keyword, []string{"nodes", "set", "at"})
	case s.nodes == nil:
		return errNoNodes
	case keyword == "set":
		return s.parseSet(words[1:])
	}
	return s.parseAt(number, words[1:])
}

func (s *Scenario) parseNodes(names []string) error {
	if s.nodes != nil {
		return errors.New("the nodes are named already; list them all on one line")
	}
	if len(names) == 0 || len(names) > maxNodes {
		return fmt.Errorf("name from 1 to %d nodes", maxNodes)
	}
	odd := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_.", r)
	}
	for i, name := range names {
		switch {
		case slices.Contains(names[:i], name):
			return fmt.Errorf("node %q is named twice", name)
		case len(name) > 63 || strings.ContainsFunc(name, odd) || slices.Contains([]string{"nobody", "for", "etcd"}, name):
			return fmt.Errorf("%q cannot be a node's name: use up to 63 letters, digits and - _ . but not nobody, for or etcd", name)
		}
		s.nodes = append(s.nodes, defaults(name))
	}
	return nil
}

func (s *Scenario) parseSet(words []string) error {
	names := namesOf(s.nodes, func(n settings) string { return n.Node })
	if len(words) > 3 && words[2] == "on" {
		words, names = words[:2], words[3:]
	}
	if len(words) != 2 {
		return errors.New("write `set KEY VALUE`, or `set KEY VALUE on NODE...`")
	}
	if len(s.lines) > 0 {
		return errors.New("settings hold from the start; move this line above the first `at`")
	}
	row, err := findSetting(words[0])
	if err != nil {
		return err
	}
	for _, name := range names {
		node, err := s.node(name)
		if err != nil {
			return err
		}
		if err := row.parse(node, words[1]); err != nil {
			return fmt.Errorf("%s: %w", row.key, err)
		}
		s.given[name] = append(s.given[name], row.key)
	}
	return nil
}

func (s *Scenario) parseAt(number int, words []string) (err error) {
	if len(words) < 2 || len(words) == 2 && words[1] == "expect" {
		return errors.New("write `at TIME FAULT ...` or `at TIME expect WHAT ...`")
	}
	l := line{number: number, text: strings.Join(words[1:], " ")}
	if l.at, err = parseSpan(words[0]); err != nil {
		return err
	}
	if n := len(s.lines); n > 0 && l.at < s.lines[n-1].at {
		return fmt.Errorf("%v is before the %v of line %d; times count from the start, and go in order", l.at, s.lines[n-1].at, s.lines[n-1].number)
	}
	if words[1] == "expect" {
		err = s.parseExpectation(&l, words[2], words[3:])
	} else {
		err = s.parseFault(&l, words[1], words[2:])
	}
	s.lines, s.end = append(s.lines, l), max(s.end, l.at+l.lasts)
	return err
}

func (s *Scenario) parseExpectation(l *line, name string, words []string) (err error) {
	if l.expect, err = lookUp("expectation", name, expectations, func(e expectation) string { return e.name }); err != nil {
		return err
	}
	l.args, err = s.parseOperands("expect "+name, l.expect.operands, words)
	if err == nil && l.args.span > l.at {
		return fmt.Errorf("%v is after the line's own time; give the time to look back to", l.args.span)
	}
	return err
}

func (s *Scenario) parseFault(l *line, name string, words []string) (err error) {
	if l.fault, err = lookUp("fault", name, faults, func(f fault) string { return f.name }); err != nil {
		return err
	}
	if n := len(words); n >= 2 && words[n-2] == "for" {
		if l.fault.end == nil {
			return fmt.Errorf("%s is over at once; remove the `for`", name)
		}
		if l.lasts, err = parseSpan(words[n-1]); err != nil {
			return err
		}
		if words = words[:n-2]; l.lasts == 0 {
			return errors.New("`for` needs a duration above 0")
		}
	}
	l.args, err = s.parseOperands(name, l.fault.operands, words)
	return err
}

// finish fills in the defaults that follow other settings, as baton does.
func (s *Scenario) finish() error {
	if s.nodes == nil {
		return errNoNodes
	}
	for i := range s.nodes {
		n := &s.nodes[i]
		if !slices.Contains(s.given[n.Node], "lease_ttl") {
			n.Timings.LeaseTTL = max(n.Timings.LeaseTTL, n.Timings.FailoverTimeout)
		}
		if !slices.Contains(s.given[n.Node], "fence.wait") {
			n.Fencing.Wait = n.defaultWait()
		}
		switch {
		case n.Timings.LeaseTTL < n.Timings.FailoverTimeout:
			return fmt.Errorf("%s's lease_ttl is shorter than its failover_timeout; raise it", n.Node)
		case n.hookTime > n.hookTimeout:
			return fmt.Errorf("%s's hooks.take is longer than its hooks.timeout; use hang-hook for a hook that overruns", n.Node)
		}
	}
	if n := len(s.lines); n == 0 || s.lines[n-1].expect == nil {
		s.end += time.Minute // to show what comes of the last fault
	}
	return nil
}
