package conf

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"baton/internal/config"
	"baton/internal/sys/printable"
)

// maxWildcards bounds the folders that one pattern can have searched.
const maxWildcards = 3

// file reads one file. from is the line that includes it.
func (r *reader) file(path string, from Place) error {
	name := "the file"
	if from.Line > 0 {
		name = printable.Clean(path, 1024)
	}
	data, err := config.ReadFile(path, MaxBytes)
	if err != nil {
		return from.Errorf("cannot read %s: %v", name, err)
	}
	r.files, r.bytes = r.files+1, r.bytes+len(data)
	switch {
	case slices.ContainsFunc(r.open, func(open string) bool { return sameFile(open, path) }):
		return from.Errorf("%s includes itself; remove this line, or narrow its pattern", name)
	case len(r.open) > MaxIncludeDepth:
		return from.Errorf("includes are nested deeper than the limit of %d", MaxIncludeDepth)
	case r.files > MaxFiles:
		return from.Errorf("more files are included than the limit of %d", MaxFiles)
	case r.bytes > MaxBytes:
		return from.Errorf("the files together are larger than the limit of %d KiB", MaxBytes>>10)
	}
	text, err := config.PlainText(data)
	if err != nil {
		return Place{File: path}.Errorf("%v", err)
	}
	r.open = append(r.open, path)
	defer func() { r.open = r.open[:len(r.open)-1] }()
	return r.text(text, path)
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}

// text hands on each line without its comment. Lines that end in a backslash go together, for a definition.
func (r *reader) text(text, path string) error {
	var joined []string
	var start Place
	for i, raw := range strings.Split(text+"\n", "\n") {
		at := Place{File: path, Line: i + 1}
		switch {
		case strings.Contains(raw, "\x00"):
			return at.Errorf("this is no text file: it holds a NUL character")
		case len(raw) > MaxLineBytes:
			return errLongLine(at)
		}
		line, continues := strings.CutSuffix(strings.TrimRight(raw, " \t"), `\`)
		line = withoutComment(line)
		if err := refuseTemplate(raw, line, at); err != nil {
			return err
		}
		if len(joined) == 0 {
			start = at
		}
		if line != "" {
			joined = append(joined, line)
		}
		if continues {
			continue
		}
		if err := r.line(strings.Join(joined, "\n"), start, 0); err != nil {
			return err
		}
		joined = nil
	}
	return nil
}

func errLongLine(at Place) error {
	return at.Errorf("the line is longer than the limit of %d KiB", MaxLineBytes>>10)
}

// includeLine recognises an include. The letter after "include" says which misses are errors.
func includeLine(text string) (strictness, pattern string, ok bool) {
	keyword, rest := firstWord(text)
	strictness, ok = strings.CutPrefix(keyword, "include")
	return strictness, rest, ok && len(strictness) <= 1 && strings.Contains("rmwba", strictness)
}

func (r *reader) include(strictness, rest string, at Place) error {
	words, err := Fields(rest)
	if err != nil || len(words) != 1 {
		return at.Errorf("include takes one file or pattern; quote it if it has a space")
	}
	patterns, ok := alternatives(words[0])
	if !ok {
		return at.Errorf("the pattern has more alternatives than the limit of %d", MaxFiles)
	}
	found := false
	for _, pattern := range patterns {
		paths, err := matches(pattern, at)
		if err != nil {
			return err
		}
		if len(paths) == 0 && len(patterns) > 1 && (strictness == "b" || strictness == "a") {
			return errNoMatch(at)
		}
		for _, path := range paths {
			found = true
			if err := r.included(path, strictness != "", at); err != nil {
				return err
			}
		}
	}
	wild := strings.ContainsAny(words[0], "*?[")
	switch {
	case found:
	case strictness == "a", strictness == "w", strictness == "m" && !wild:
		return errNoMatch(at)
	default:
		r.remark(at, "include: no file matches. If the host has such files, run the import there")
	}
	return nil
}

func errNoMatch(at Place) error {
	return at.Errorf("no file matches this include; run the import on the host that has it")
}

func (r *reader) included(path string, strict bool, at Place) error {
	if err := r.spend(len(path), at); err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err == nil && info.Mode().IsRegular() && info.Mode()&0o111 == 0 {
		// Even the forgiving form stops at a file that is there and closed: keepalived, as root, could read it.
		return r.file(path, at)
	}
	name := printable.Clean(path, 1024)
	if strict && (err != nil || !info.IsDir()) {
		return at.Errorf("%s is executable or no regular file, so keepalived refuses it", name)
	}
	r.remark(at, "include: %s is executable or no regular file, so it is skipped, as keepalived skips it", name)
	return nil
}

// matches is glob(3), from the folder of the including file.
func matches(pattern string, at Place) ([]string, error) {
	parts := strings.Split(pattern, "/")
	if len(slices.DeleteFunc(parts, func(part string) bool { return !strings.ContainsAny(part, "*?[") })) > maxWildcards {
		return nil, at.Errorf("the pattern has wildcards on more levels than the limit of %d", maxWildcards)
	}
	hidden := strings.HasPrefix(filepath.Base(pattern), ".")
	if !filepath.IsAbs(pattern) {
		literal := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)
		dir := filepath.Dir(at.File)
		if resolved, err := filepath.EvalSymlinks(dir); err == nil && strings.HasPrefix(pattern, "..") {
			dir = resolved
		}
		pattern = filepath.Join(literal.Replace(dir), pattern)
	}
	paths, err := filepath.Glob(pattern)
	if err != nil {
		return nil, at.Errorf("the pattern is malformed; close each [")
	}
	return slices.DeleteFunc(paths, func(path string) bool { return !hidden && strings.HasPrefix(filepath.Base(path), ".") }), nil
}

// alternatives expands {a,b}, which may be nested. It fails beyond MaxFiles.
func alternatives(pattern string) (all []string, ok bool) {
	for pending := []string{pattern}; len(pending) > 0; {
		next := pending[0]
		pending = pending[1:]
		if choices := firstChoice(next); choices != nil {
			pending = append(choices, pending...)
		} else {
			all = append(all, next)
		}
		if len(all)+len(pending) > MaxFiles || strings.Count(next, "{") > MaxNesting {
			return nil, false
		}
	}
	return all, true
}

// firstChoice expands the first pair of braces, if there is one.
func firstChoice(pattern string) (choices []string) {
	depth, open, from := 0, 0, 0
	for i, c := range pattern {
		switch {
		case c == '{':
			if depth++; depth == 1 {
				open, from = i, i+1
			}
		case depth == 1 && (c == ',' || c == '}'):
			choices, from = append(choices, pattern[from:i]), i+1
			if c == '}' {
				for j, choice := range choices {
					choices[j] = pattern[:open] + choice + pattern[from:]
				}
				return choices
			}
		case depth > 1 && c == '}':
			depth--
		}
	}
	return nil
}
