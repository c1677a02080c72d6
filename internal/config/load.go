package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	// DefaultFile is read, if it exists, when no file is named.
	DefaultFile = "/etc/baton/baton.yaml"
	// NoFile, given as the file's name, keeps even DefaultFile from being read.
	NoFile = "none"
)

// Sources says where settings come from. Flags beat Environ, which beats File.
type Sources struct {
	File    string   // empty: BATON_CONFIG in Environ, or else DefaultFile
	Environ []string // NAME=value, as from os.Environ
	Flags   []Flag   // a later one wins
	// Needs, unless empty, are the only keys and sections that the caller relies on.
	// Faults that cannot bear on them are no error, and go in Config.Overlooked.
	Needs []string
}

// Flag is one setting given on the command line.
type Flag struct {
	Name  string // as typed, for messages: "--node"
	Key   string // "etcd.endpoints"
	Value string
}

// Load reads, finishes and validates the settings. Its error is a Problems.
func Load(src Sources) (Config, error) {
	l := newLoader()
	l.needs = src.Needs
	env := Variables(src.Environ)
	if !l.readFile(cmp.Or(src.File, env[configVariable])) {
		return Config{}, l.problems
	}
	l.readEnviron(env)
	l.readFlags(src.Flags)
	return l.finish()
}

type loader struct {
	cfg      Config
	problems Problems
	needs    []string
	// failed holds the keys and sections that already have a problem, so that
	// a misspelt "service" is not also reported as missing.
	failed []string
	lines  map[string]int // of the keys seen in the file
	// given holds where the current source set each key, so that it cannot
	// quietly override itself, as health.active.tcp would health.active.
	given map[string]Origin
}

func newLoader() *loader {
	l := &loader{cfg: Default(), lines: map[string]int{}, given: map[string]Origin{}}
	l.cfg.Origins = map[string]Origin{}
	return l
}

func (l *loader) finish() (Config, error) {
	l.cfg.Finish()
	for _, p := range l.cfg.problems() {
		if !slices.ContainsFunc(l.failed, func(name string) bool { return strings.HasPrefix(p.Key+".", name+".") }) {
			l.problems = append(l.problems, p)
		}
	}
	slices.SortStableFunc(l.problems, func(a, b Problem) int { return cmp.Compare(a.Origin.Line, b.Origin.Line) })
	if !slices.ContainsFunc(l.problems, l.matters) {
		l.cfg.Overlooked = l.problems
		return l.cfg, nil
	}
	// A misspelt variable may be the very reason that a key is missing.
	for _, notice := range l.cfg.Notices {
		l.problems = append(l.problems, Problem{Cause: notice})
	}
	return Config{}, l.problems
}

// fail records each error that err joins, at the most exact line known.
func (l *loader) fail(at Origin, key string, err error) {
	switch e := err.(type) { //nolint:errorlint // walks the tree one level at a time
	case interface{ Unwrap() []error }:
		for _, one := range e.Unwrap() {
			l.fail(at, key, one)
		}
	case lineError:
		if at.File != "" && e.line > 0 {
			at.Line = e.line
		}
		l.fail(at, key, e.error)
	default:
		l.problems = append(l.problems, Problem{Origin: at, Key: key, Cause: err.Error()})
		if key != "" {
			l.failed = append(l.failed, key)
		}
	}
}

// readFile reports whether it makes sense to go on.
func (l *loader) readFile(named string) bool {
	if named == NoFile {
		return true
	}
	path, err := filepath.Abs(cmp.Or(named, DefaultFile))
	if err != nil {
		l.fail(Origin{File: named}, "", err)
		return false
	}
	data, err := ReadFile(path, MaxFileBytes)
	switch {
	case named == "" && errors.Is(err, fs.ErrNotExist):
		return true
	case err != nil:
		l.fail(Origin{File: path}, "", fmt.Errorf("cannot read the settings: %w", err))
		return false
	}
	return l.readDocument(path, data)
}

func (l *loader) readDocument(path string, data []byte) bool {
	l.cfg.File, l.cfg.Dir = path, filepath.Dir(path)
	root, err := parseFile(data)
	if err != nil && len(l.needs) > 0 {
		root, err = l.parseSoundBlocks(data, err)
	}
	switch {
	case err != nil:
	case root == nil:
		err = errors.New("the file is empty; it needs at least service and etcd.endpoints")
	case root.Kind != yaml.MappingNode:
		err = atLine(root, errors.New(`expected lines of "key: value", such as "service: db"`))
	default:
		l.readSection("", root)
		return true
	}
	l.fail(Origin{File: path}, "", err)
	return false
}

func parseFile(data []byte) (*yaml.Node, error) {
	src, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	return parseYAML(src)
}

func (l *loader) readSection(prefix string, mapping *yaml.Node) {
	for name, value := range pairs(mapping) {
		path := prefix + strings.TrimSpace(name.Value)
		at := Origin{File: l.cfg.File, Line: name.Line}
		t, isKey := findTarget(path)
		under := children(path)
		first, repeated := l.lines[path]
		l.lines[path] = name.Line
		switch {
		case name.Tag == "!!merge":
			l.fail(at, "", errors.New("merge keys (<<) are not supported; write the keys out"))
		case !isKey && under == nil:
			l.unknownKey(at, path)
		case repeated:
			l.fail(at, path, fmt.Errorf("already set on line %d; keep one of the two", first))
		case isNull(value):
			if isKey {
				l.noteDoubts(t, value, at)
			}
		case isKey:
			l.set(t, value, at)
		case value.Kind == yaml.MappingNode:
			l.readSection(path+".", value)
		default:
			l.fail(at, path, fmt.Errorf("expected a section, with these keys indented under it: %s", strings.Join(under, ", ")))
		}
	}
}

func (l *loader) unknownKey(at Origin, path string) {
	shown := path
	// In "password:secret" or "password=secret" the value is part of the key.
	if end := strings.IndexAny(path, ":= "); end >= 0 {
		path, shown = path[:end], path[:end+1]+"..."
	}
	meant, advice := adviseOnKey(path)
	l.problems = append(l.problems, Problem{Origin: at, Cause: "unknown key " + quote(shown) + advice, meant: strings.Join(append(meant, path), " ")})
	l.failed = append(l.failed, meant...)
}

func (l *loader) set(t target, value *yaml.Node, at Origin) {
	if first, twice := l.given[t.name]; twice && !isOption(t.part) {
		l.fail(at, t.name, fmt.Errorf("already set by %s; keep one of the two", first))
		return
	} else if !isOption(t.part) {
		l.given[t.name] = at
	}
	l.noteDoubts(t, value, at)
	if t.part != "" {
		value = &yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{scalarNode(t.part), value}}
	}
	l.cfg.Origins[t.name] = at
	l.noteWait(t, true)
	if err := t.set(&l.cfg, value); err != nil {
		l.fail(at, t.name, err)
	}
}

// noteWait records whether fence.wait was chosen: alone among the derived
// settings, it may be chosen to be zero.
func (l *loader) noteWait(t target, chosen bool) {
	if t.name == "fence.wait" {
		l.cfg.Fence.WaitSet = chosen
	}
}

// useDefault, as the value of a variable or flag, undoes what the file says.
const useDefault = "~"

// setText applies the text of a variable or flag.
func (l *loader) setText(t target, value string, at Origin) {
	shape := t.shape
	if t.part != "" && t.part != "run" {
		shape = scalarShape
	}
	switch {
	case len(value) > MaxFileBytes:
		l.fail(at, t.name, fmt.Errorf("the value is larger than the limit of %d KiB", MaxFileBytes>>10))
	case value == useDefault && t.part == "":
		defaults := Default()
		t.copy(&l.cfg, &defaults)
		l.cfg.Origins[t.name] = at
		l.noteWait(t, false)
	case shape.structured(value), t.part == "all":
		n, err := parseYAML(value)
		if err != nil {
			l.fail(at, t.name, err)
			return
		}
		l.set(t, n, at)
	default:
		l.set(t, scalarNode(value), at)
	}
}

func (l *loader) readFlags(flags []Flag) {
	for _, f := range flags {
		clear(l.given) // a later flag wins
		at := Origin{Name: cmp.Or(f.Name, "--set")}
		switch t, ok := findTarget(f.Key); {
		case ok:
			l.setText(t, f.Value, at)
		case children(f.Key) != nil:
			l.fail(at, f.Key, fmt.Errorf("this is a section; set one of its keys: %s", strings.Join(children(f.Key), ", ")))
		default:
			l.unknownKey(at, f.Key)
		}
	}
}
