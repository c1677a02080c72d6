package harness

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The hook log also holds what the test did, so that both are in one order.
type entryKind string

const (
	kindBegin     entryKind = "begin"
	kindEnd       entryKind = "end"
	kindPowerOff  entryKind = "powered off"
	kindVouched   entryKind = "vouched for"
	kindExempt    entryKind = "exempt"
	kindNotExempt entryKind = "no longer exempt"
	kindNote      entryKind = "note"
)

const fieldEnd, entryEnd = "\x1f", "\x1e\n"

type entry struct {
	kind        entryKind
	time        time.Time
	node        string
	text        string // a hook's name, or words for people
	pid, status int
	env         map[string]string
}

func (e entry) String() string {
	switch e.kind {
	case kindNote:
		return "* " + e.text
	case kindBegin:
		text := fmt.Sprintf("%s: %s begins", e.node, e.text)
		for _, name := range []string{"TERM", "REASON", "PREVIOUS", "FENCE_TARGET", "STANDBYS"} {
			if value := e.env["BATON_"+name]; value != "" {
				text += fmt.Sprintf(" %s=%q", strings.ToLower(name), value)
			}
		}
		return text
	case kindEnd:
		return fmt.Sprintf("%s: %s exits %d", e.node, e.text, e.status)
	default:
		return fmt.Sprintf("* %s is %s %s", e.node, e.kind, e.text)
	}
}

// Note puts a line in the timeline that a failed test prints.
func (g *Group) Note(format string, args ...any) {
	g.t.Helper()
	g.Must(g.append(entry{kind: kindNote, text: fmt.Sprintf(format, args...)}))
}

func (g *Group) append(e entry) error {
	file, err := os.OpenFile(g.hookLog(), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	fields := []string{string(e.kind), strconv.FormatInt(time.Now().UnixNano(), 10), e.node, e.text, "0", "0"}
	_, err = file.WriteString(strings.Join(fields, fieldEnd) + entryEnd)
	return errors.Join(err, file.Close())
}

func (g *Group) entries() ([]entry, error) {
	text, err := os.ReadFile(g.hookLog())
	if err != nil {
		return nil, err
	}
	var entries []entry
	lines := strings.Split(string(text), entryEnd)
	for _, line := range lines[:len(lines)-1] {
		fields := strings.Split(line, fieldEnd)
		if fields[0] == "" { // the hook was killed while it put the entry together
			continue
		}
		if len(fields) < 6 {
			return nil, fmt.Errorf("the hook log has a damaged entry: %q", line)
		}
		e := entry{kind: entryKind(fields[0]), node: fields[2], text: fields[3], env: map[string]string{}}
		nanos, _ := strconv.ParseInt(fields[1], 10, 64) // empty if `date` was killed; the order still holds
		e.time = time.Unix(0, nanos)
		if _, err := fmt.Sscan(fields[4]+" "+fields[5], &e.pid, &e.status); err != nil {
			return nil, fmt.Errorf("the hook log has a damaged entry: %q: %w", line, err)
		}
		for _, field := range fields[6:] {
			if name, value, ok := strings.Cut(field, "="); ok {
				e.env[name] = value
			}
		}
		entries = append(entries, e)
	}
	return entries, nil
}

// dumpLines bounds each part of a dump.
const dumpLines = 200

// dump returns the timeline, without repeats, and the end of every log.
func (g *Group) dump() string {
	type moment struct {
		time time.Time
		what fmt.Stringer
	}
	var moments []moment
	entries, _ := g.entries() // Violations has reported any error
	for _, e := range entries {
		moments = append(moments, moment{e.time, e})
	}
	history, _ := g.Lab.Addresses.History()
	for _, e := range history.Of(g.Addresses...) {
		moments = append(moments, moment{e.Time, e})
	}
	slices.SortStableFunc(moments, func(a, b moment) int { return a.time.Compare(b.time) })
	// A command that is polled would push all else out of the dump.
	moments = slices.CompactFunc(moments, func(a, b moment) bool { return a.what.String() == b.what.String() })
	var timeline, out strings.Builder
	for _, m := range moments {
		fmt.Fprintf(&timeline, "%s %s\n", m.time.Format("15:04:05.000"), m.what)
	}
	fmt.Fprintf(&out, "\n--- timeline\n%s", lastLines(timeline.String(), dumpLines))
	for _, path := range g.logFiles {
		text, _ := os.ReadFile(path)
		name, _ := filepath.Rel(g.Dir, path)
		fmt.Fprintf(&out, "--- %s\n%s", name, lastLines(string(text), dumpLines))
	}
	if g.Etcd != nil {
		for _, m := range g.Etcd.Members {
			if text, _ := os.ReadFile(m.LogFile); len(text) > 0 {
				fmt.Fprintf(&out, "--- %s\n%s", m.Host.Name, lastLines(string(text), 10))
			}
		}
	}
	return out.String()
}

func lastLines(text string, n int) string {
	lines := strings.SplitAfter(text, "\n")
	if skipped := len(lines) - n - 1; skipped > 0 {
		return fmt.Sprintf("(%d earlier lines)\n%s", skipped, strings.Join(lines[skipped:], ""))
	}
	return text
}
