package hooks

import (
	"bytes"
	"strings"

	"baton/internal/sys/printable"
)

// Limits on what a Result keeps of the output, in bytes.
const (
	MaxLastWords = 300  // in Result.LastWords
	MaxStdout    = 4096 // in Result.Stdout
)

// Limits on what Spec.OnLine gets from one run.
const (
	maxLine   = 1024 // bytes in a line
	maxLines  = 500
	maxOutput = 64 << 10 // bytes in all

	lineCutNote   = " [line cut]"
	outputCutNote = "[output cut: the rest is not logged; redirect it to a file to keep it]"
)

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
		if room := maxLine - len(t.line); len(part) > room {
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
	line := printable.Clean(string(t.line), 3*maxLine)
	if t.long || len(line) > maxLine {
		line = printable.Cut(line, maxLine-len(lineCutNote)) + lineCutNote
	}
	t.line, t.long = t.line[:0], false
	if line == "" {
		return
	}
	t.count++
	t.total += len(line)
	if t.count > maxLines || t.total > maxOutput {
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
		line := printable.Clean(strings.TrimSpace(lines[i]), MaxLastWords)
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
	limit int
	data  []byte
	cut   bool
}

func (c *capture) write(p []byte) {
	if room := c.limit - len(c.data); len(p) > room {
		p, c.cut = p[:room], true
	}
	c.data = append(c.data, p...)
}
