package conf

import (
	"cmp"
	"path/filepath"
	"strconv"
	"strings"
)

// spend counts one step of expansion against the limits.
func (r *reader) spend(bytes int, at Place) error {
	if r.work += bytes + 64; r.work > maxWork || r.lines > MaxLines {
		return at.Errorf("the file expands beyond the limit of %d lines or %d MiB; look for a definition that uses itself, or a long ~SEQ", MaxLines, maxWork>>20)
	}
	return nil
}

// line expands one line. It replaces one name at a time, since a value may begin a condition, a definition or a repeat.
func (r *reader) line(text string, at Place, depth int) error {
	if text == "" {
		return nil
	}
	if depth > MaxNesting {
		return at.Errorf("definitions and repeats are nested deeper than the limit of %d; look for one that uses itself", MaxNesting)
	}
	for r.lines++; ; {
		if err := r.spend(len(text), at); err != nil {
			return err
		}
		text = strings.TrimFunc(text, isSpace)
		if strings.HasPrefix(text, "@") {
			text = r.condition(text, at)
			continue
		}
		if name, value, ok := definition(text); ok {
			r.definitions[name] = value
			return nil
		}
		switch {
		case strings.Contains(text, "\n"):
			return at.Errorf("only a $NAME= definition may go on after a backslash; put this on one line")
		case len(text) > MaxLineBytes:
			return errLongLine(at)
		case strings.HasPrefix(text, "~SEQ"), strings.HasPrefix(text, "~LST"):
			return r.repeat(text, at, depth)
		}
		replaced, found := r.replaceFirst(text, at)
		if !found {
			break
		}
		if text = replaced; strings.Contains(text, "\n") {
			return r.eachLine(text, at, depth)
		}
	}
	if strictness, pattern, ok := includeLine(text); ok {
		return r.include(strictness, pattern, at)
	}
	return r.tree.add(text, at)
}

func (r *reader) eachLine(text string, at Place, depth int) error {
	for line := range strings.SplitSeq(text, "\n") {
		if err := r.line(line, at, depth+1); err != nil {
			return err
		}
	}
	return nil
}

// condition returns what is left of an @id or @^id line on this host.
func (r *reader) condition(text string, at Place) string {
	id, rest := firstWord(text[1:])
	id, negated := strings.CutPrefix(id, "^")
	if (id == r.host) != negated {
		return rest
	}
	r.remarks = append(r.remarks, Remark{Place: at, OtherHost: true})
	return ""
}

// nameLength measures the name that text starts with.
func nameLength(text string) int {
	if text == "" || text[0] >= '0' && text[0] <= '9' {
		return 0
	}
	return len(text) - len(strings.TrimLeft(text, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_0123456789"))
}

func definition(text string) (name, value string, ok bool) {
	text, ok = strings.CutPrefix(text, "$")
	n := nameLength(text)
	if !ok || n == 0 || !strings.HasPrefix(text[n:], "=") {
		return "", "", false
	}
	return text[:n], strings.TrimFunc(text[n+1:], isSpace), true
}

// replaceFirst replaces the first $NAME or ${NAME} that is defined. Others stay, as they may be a script's.
func (r *reader) replaceFirst(text string, at Place) (string, bool) {
	for i := range len(text) {
		if text[i] != '$' {
			continue
		}
		inner, braced := strings.CutPrefix(text[i+1:], "{")
		n := nameLength(inner)
		name, rest, parameters := inner[:n], inner[n:], ""
		ended := rest == "" || strings.Contains(" \t,)", rest[:1])
		if braced {
			after := strings.TrimLeft(rest, " 0123456789")
			parameters = rest[:len(rest)-len(after)]
			rest, ended = strings.CutPrefix(after, "}")
		}
		if !ended {
			continue
		}
		if value, ok := r.lookUp(name, parameters, at); ok {
			return text[:i] + value + rest, true
		}
	}
	return text, false
}

func (r *reader) lookUp(name, parameters string, at Place) (string, bool) {
	if value, ok := r.definitions[name]; ok {
		return value, true
	}
	switch name {
	case "_PWD":
		dir, err := filepath.Abs(filepath.Dir(at.File))
		return dir, err == nil
	case "_INSTANCE":
		return r.host, true
	case "_HASH":
		return "#", true
	case "_BANG":
		return "!", true
	case "_RANDOM":
		r.remark(at, "${_RANDOM} is taken as its lowest value")
		lowest, _ := firstWord(strings.TrimSpace(parameters))
		return cmp.Or(lowest, "0"), true
	}
	return "", false
}

// repeat expands ~SEQ(NAME, [START, [STEP,]] END), ~SEQx and ~LST(NAME, VALUE...), where each may be a {tuple}.
func (r *reader) repeat(text string, at Place, depth int) error {
	kind, rest, _ := strings.Cut(text, "(")
	list, body, closed := strings.Cut(rest, ")")
	for found := true; found; {
		if err := r.spend(len(list), at); err != nil {
			return err
		}
		list, found = r.replaceFirst(list, at)
	}
	var rows [][]string
	switch kind = strings.TrimSpace(kind); {
	case !closed:
	case kind == "~LST":
		rows = tuples(list)
	case kind == "~SEQ", kind == "~SEQx":
		rows = sequence(items(list), kind == "~SEQx")
	}
	if len(rows) < 2 {
		return at.Errorf("the repeat is malformed; write it like ~SEQ(N, 1, 4) or ~LST(N, a, b)")
	}
	for _, row := range rows[1:] {
		for i, name := range rows[0] {
			r.definitions[name] = ""
			if i < len(row) {
				r.definitions[name] = row[i]
			}
		}
		r.lines++
		if err := cmp.Or(r.spend(len(rows[0]), at), r.line(body, at, depth+1)); err != nil {
			return err
		}
	}
	return nil
}

func items(list string) []string {
	all := strings.Split(list, ",")
	for i := range all {
		all[i] = strings.TrimSpace(all[i])
	}
	return all
}

// tuples returns the names of a ~LST, and then each row of values.
func tuples(list string) (rows [][]string) {
	if !strings.HasPrefix(strings.TrimSpace(list), "{") {
		for _, item := range items(list) {
			rows = append(rows, []string{item})
		}
		return rows
	}
	for strings.TrimSpace(list) != "" {
		inner, opened := strings.CutPrefix(strings.TrimLeft(list, ", \t"), "{")
		row, rest, closed := strings.Cut(inner, "}")
		if !opened || !closed {
			return nil
		}
		rows, list = append(rows, items(row)), rest
	}
	return rows
}

// sequence is tuples for a ~SEQ. It stops past MaxLines, which is enough to be refused.
func sequence(arguments []string, hex bool) [][]string {
	var numbers []int64
	for _, argument := range arguments[1:] {
		n, err := strconv.ParseInt(argument, 0, 48) // so that no sum overflows
		if err != nil {
			return nil
		}
		numbers = append(numbers, n)
	}
	if len(numbers) == 0 || len(numbers) > 3 {
		return nil
	}
	start, step, end := numbers[0], int64(1), numbers[len(numbers)-1]
	if len(numbers) == 1 {
		start = int64(cmp.Or(cmp.Compare(end, 0), 1))
	}
	if len(numbers) == 3 {
		step = numbers[1]
	} else if end < start {
		step = -1
	}
	base := 10
	if hex {
		base = 16
	}
	rows := [][]string{arguments[:1]}
	for n := start; (step > 0 && n <= end || step < 0 && n >= end) && len(rows) <= MaxLines+1; n += step {
		rows = append(rows, []string{strconv.FormatInt(n, base)})
	}
	return rows
}
