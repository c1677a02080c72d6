package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
)

// The limits on input.
const (
	MaxFileBytes    = 256 << 10
	MaxDepth        = 16
	MaxNodes        = 10000 // keys and values, with aliases expanded
	MaxListItems    = 64
	MaxEndpoints    = 16
	MaxNameBytes    = 64
	MaxValueBytes   = 4096
	MaxCommandBytes = 16 << 10
	MaxArguments    = 256
)

// ReadFile reads a regular file of at most limit bytes. It never waits on a
// FIFO, and never opens a device: opening /dev/watchdog would arm it. Errors
// leave the path to the caller.
func ReadFile(path string, limit int64) (_ []byte, err error) {
	defer func() {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
	}()
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, errors.New("it is a folder; name a file")
	case !info.Mode().IsRegular():
		return nil, errors.New("it is a pipe, socket or device; name a regular file")
	}
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("it is larger than the limit of %d KiB", limit>>10)
	}
	return data, err
}

// pastedSpace matches a space that YAML does not take for one, in the
// indentation or after a key, where it would change the file's structure.
var pastedSpace = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^ *(-|[\w.]+:)? *[^\PZ ]`) })

// toUTF8 returns UTF-8 with LF line ends. UTF-16 is known by its mark, or
// by the zero half of its first character.
func toUTF8(data []byte) (string, error) {
	var err error
	switch {
	case len(data) < 2:
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		data, err = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		data, err = unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	}
	if err != nil {
		return "", fmt.Errorf("cannot decode UTF-16: %w; save the file as UTF-8", err)
	}
	data = bytes.TrimLeft(data, "\ufeff")
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data)), nil
}

// decodeText is toUTF8, and refuses characters that YAML would misread.
func decodeText(data []byte) (string, error) {
	src, err := toUTF8(data)
	if err != nil {
		return "", err
	}
	for i, line := range strings.Split(src, "\n") {
		if !utf8.ValidString(line) || strings.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f }) {
			return "", lineError{i + 1, errors.New("this line is not UTF-8 text; save the file as UTF-8, without control characters")}
		}
		if pastedSpace().MatchString(line) {
			return "", lineError{i + 1, errors.New("this line has a no-break or wide space, as text copied from a page does; type its spaces again")}
		}
	}
	return src, nil
}

// parseYAML returns the only document's root, with aliases replaced by what
// they stand for, or nil if there is none.
func parseYAML(src string) (*yaml.Node, error) {
	lines := strings.Split(src, "\n")
	decoder := yaml.NewDecoder(strings.NewReader(src))
	var root *yaml.Node
	for {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF):
			if root == nil {
				return nil, nil
			}
			return (&expander{lines: lines}).expand(root, 1)
		case err != nil:
			return nil, syntaxError(err, lines)
		case len(doc.Content) == 0 || isNull(doc.Content[0]): // a stray ---
		case root != nil:
			return nil, atLine(&doc, errors.New("a second YAML document starts here; keep one service to a file"))
		default:
			root = doc.Content[0]
		}
	}
}

var syntaxMessage = regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)$`)

func syntaxError(err error, lines []string) error {
	match := syntaxMessage.FindStringSubmatch(err.Error())
	line, _ := strconv.Atoi(match[1])
	cause := match[2]
	switch {
	case strings.Contains(cause, "exceeded max depth"):
		return lineError{max(line, 1), errTooDeep}
	case strings.HasPrefix(lines[0], "```"):
		return lineError{1, errors.New("this is a Markdown fence, not YAML; remove the ``` lines")}
	case strings.Contains(cause, "unknown anchor"): // its name could be an unquoted password
		_, name, _ := strings.Cut(cause, "'")
		name, _, _ = strings.Cut(name, "'")
		if i := slices.IndexFunc(lines, func(l string) bool { return strings.Contains(l, "*"+name) }); i >= 0 {
			line = i + 1
		}
		return lineError{line, errors.New("an alias names no anchor; quote a value that starts with *")}
	}
	// The parser blames the line on which the enclosing value began, or the one before.
	for i := max(line-1, 0); i < min(line+2, len(lines)); i++ {
		indent := lines[i][:len(lines[i])-len(strings.TrimLeft(lines[i], " \t"))]
		if strings.Contains(indent, "\t") {
			return lineError{i + 1, errors.New("this line is indented with a tab; YAML needs spaces")}
		}
	}
	return lineError{max(line, 1), fmt.Errorf("not valid YAML: %s; check the indentation from here on, and quote values that contain \": \" or start with a symbol", cause)}
}

var errTooDeep = fmt.Errorf("nested deeper than the limit of %d levels", MaxDepth)

// An expander resolves aliases within a budget, which also ends a cycle.
type expander struct {
	lines []string
	nodes int
}

func (e *expander) expand(n *yaml.Node, depth int) (*yaml.Node, error) {
	e.nodes++
	switch {
	case depth > MaxDepth:
		return nil, atLine(n, errTooDeep)
	case e.nodes > MaxNodes:
		return nil, atLine(n, fmt.Errorf("more than the limit of %d values, counting those that aliases repeat", MaxNodes))
	case n.Kind == yaml.AliasNode:
		return e.expand(n.Alias, depth)
	case e.hasForeignTag(n):
		return nil, atLine(n, errors.New("YAML takes a leading ! for a tag and drops it; put the value in quotes"))
	}
	out := *n
	out.Content = make([]*yaml.Node, len(n.Content))
	for i, child := range n.Content {
		var err error
		if out.Content[i], err = e.expand(child, depth+1); err != nil {
			return nil, err
		}
	}
	return &out, nil
}

// hasForeignTag catches `active: ! pgrep x`, which would otherwise load with
// its meaning reversed. The parser keeps no trace of a lone !, so look at the text.
func (e *expander) hasForeignTag(n *yaml.Node) bool {
	if n.Style&yaml.TaggedStyle != 0 {
		return !strings.HasPrefix(n.Tag, "!!") || n.Tag == "!!binary"
	}
	if n.Kind != yaml.ScalarNode || n.Line < 1 || n.Line > len(e.lines) {
		return false
	}
	line := e.lines[n.Line-1]
	if !strings.Contains(line, "! ") {
		return false
	}
	runes := []rune(line)
	return n.Column >= 1 && n.Column <= len(runes) && runes[n.Column-1] == '!'
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

func pairs(mapping *yaml.Node) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(name, value *yaml.Node) bool) {
		for i := 0; i+1 < len(mapping.Content); i += 2 {
			if !yield(mapping.Content[i], mapping.Content[i+1]) {
				return
			}
		}
	}
}
