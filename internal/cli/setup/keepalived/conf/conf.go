// Package conf reads the syntax of keepalived.conf: comments, quotes, blocks, includes, conditions and
// substitution. It knows nothing of what the keywords mean.
//
// No error or remark quotes the file, since any word in a broken one may be a password.
// The value of auth_pass is not even kept.
package conf

import (
	"fmt"
	"strings"

	"baton/internal/sys/printable"
)

// The limits on input.
const (
	MaxBytes        = 1 << 20 // of all files together
	MaxFiles        = 256
	MaxIncludeDepth = 8
	MaxNesting      = 16 // of blocks, and of definitions and repeats
	MaxLineBytes    = 16 << 10
	MaxLines        = 100_000 // after expansion
	MaxWords        = 100_000 // likewise
	// maxWork bounds the bytes that expansion looks at, since few lines can cost much.
	maxWork = 32 << 20
)

// Place is a line of a file. What a definition or a repeat produces has the place where that is used.
type Place struct {
	File string
	Line int // 0: the whole file
}

func (p Place) String() string {
	name := printable.Clean(p.File, 1024)
	if p.Line == 0 {
		return name
	}
	return fmt.Sprintf("%s:%d", name, p.Line)
}

// Errorf returns an Error at this place.
func (p Place) Errorf(format string, args ...any) error {
	return Error{Place: p, Cause: fmt.Sprintf(format, args...)}
}

// Error is why a file cannot be read.
type Error struct {
	Place
	Cause string
}

func (e Error) Error() string { return e.String() + ": " + e.Cause }

// Statement is a keyword and its values, or an entry of a list. A block may follow it.
type Statement struct {
	Place
	Words []string // at least one, with quotes and escapes resolved
	Block []*Statement
	End   Place // of the closing brace; zero with no block
}

// HasBlock reports whether braces follow, even empty ones.
func (s *Statement) HasBlock() bool { return s.End != Place{} }

// Label names the statement for a message. A lone word is named only if it has the looks of a keyword,
// since it may be a password on a line of its own.
func (s *Statement) Label() string {
	word := s.Words[0]
	plain := word != "" && len(word) <= 40 && strings.Trim(word, "abcdefghijklmnopqrstuvwxyz_0123456789") == ""
	if plain && (len(s.Words) > 1 || s.HasBlock()) {
		return word
	}
	return "this line"
}

// Remark is a line that was not read as it stands.
type Remark struct {
	Place
	Text string
	// OtherHost says that a condition left the line out.
	OtherHost bool
}

// File is a file with all that it includes, as one host reads it.
type File struct {
	Statements []*Statement
	Remarks    []Remark
}

// Read reads the file at path as the host would whose short name, keepalived's config id, is given.
// Its error is an Error.
func Read(path, host string) (File, error) {
	r := reader{host: host, definitions: map[string]string{}}
	if err := r.file(path, Place{File: path}); err != nil {
		return File{}, err
	}
	statements, err := r.tree.finish()
	return File{Statements: statements, Remarks: r.remarks}, err
}

type reader struct {
	host        string
	definitions map[string]string
	tree        tree
	remarks     []Remark
	open        []string // the files being read, outermost first

	files, bytes, lines, work int
}

func (r *reader) remark(at Place, format string, args ...any) {
	r.remarks = append(r.remarks, Remark{Place: at, Text: fmt.Sprintf(format, args...)})
}
