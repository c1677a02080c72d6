package hooks

import (
	"bytes"
	"regexp"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"
)

// Limits on what is kept of one run's output.
const (
	MaxLine      = 1024     // bytes in a logged line
	MaxLines     = 500      // logged lines
	MaxOutput    = 64 << 10 // logged bytes
	MaxLastWords = 300      // bytes in Result.LastWords
	MaxStdout    = 4096     // bytes in Result.Stdout
)

const (
	lineCutNote   = " [line cut]"
	outputCutNote = "[output cut: the rest is not logged; redirect it to a file to keep it]"
)

var colourCodes = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile("\x1b\\[[0-9;?]*[A-Za-z]") })

// Clean makes foreign text safe for a log line or a terminal: valid UTF-8, no
// control characters or colour codes, and at most limit bytes.
func Clean(s string, limit int) string {
	if strings.Contains(s, "\x1b") {
		s = colourCodes().ReplaceAllString(s, "")
	}
	s = strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r):
			return ' '
		case unicode.IsControl(r), unicode.Is(unicode.Bidi_Control, r):
			return -1
		}
		return r
	}, strings.ToValidUTF8(s, "\uFFFD"))
	return strings.TrimRight(cut(s, limit), " ")
}

// cut shortens s to at most limit bytes without splitting a character.
func cut(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	for limit > 0 && !utf8.RuneStart(s[limit]) {
		limit--
	}
	return s[:limit]
}

// transcript splits output into capped lines and remembers how it ended.
type transcript struct {
	// lines has room for all that can ever be sent, so a slow log reader
	// cannot hold up the hook. It is nil when nobody listens.
	lines        chan string
	line         []byte
	long, full   bool
	count, total int
	tail         []byte
}

const tailSize = 4096

func (t *transcript) write(p []byte) {
	t.tail = append(t.tail, p...)
	if extra := len(t.tail) - tailSize; extra > 0 {
		t.tail = t.tail[:copy(t.tail, t.tail[extra:])]
	}
	for len(p) > 0 && t.lines != nil && !t.full {
		part, rest, ended := bytes.Cut(p, []byte{'\n'})
		if room := MaxLine - len(t.line); len(part) > room {
			part, t.long = part[:room], true
		}
		t.line = append(t.line, part...)
		if ended {
			t.endLine()
		}
		p = rest
	}
}

func (t *transcript) endLine() {
	line := Clean(string(t.line), 3*MaxLine)
	if t.long || len(line) > MaxLine {
		line = cut(line, MaxLine-len(lineCutNote)) + lineCutNote
	}
	t.line, t.long = t.line[:0], false
	if line == "" {
		return
	}
	t.count++
	t.total += len(line)
	if t.count > MaxLines || t.total > MaxOutput {
		line, t.full = outputCutNote, true
	}
	t.lines <- line
}

func (t *transcript) close() {
	if t.lines != nil {
		t.endLine()
		close(t.lines)
	}
}

// lastWords joins up to three final lines: the very last is often only
// "exiting", with the cause just above it.
func (t *transcript) lastWords() string {
	lines := strings.Split(string(t.tail), "\n")
	words := ""
	for i, taken := len(lines)-1, 0; i >= 0 && taken < 3; i-- {
		line := Clean(strings.TrimSpace(lines[i]), MaxLastWords)
		if line == "" {
			continue
		}
		if words != "" {
			line += " | " + words
		}
		if len(line) > MaxLastWords {
			break
		}
		words = line
		taken++
	}
	return words
}

// capture keeps the start of a command's standard output.
type capture struct {
	data []byte
	cut  bool
}

func (c *capture) write(p []byte) {
	if room := MaxStdout - len(c.data); len(p) > room {
		p, c.cut = p[:room], true
	}
	c.data = append(c.data, p...)
}
