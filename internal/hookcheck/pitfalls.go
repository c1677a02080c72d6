package hookcheck

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"mvdan.cc/sh/v3/syntax"

	"baton/hooks"
	"baton/internal/sys/bounded"
	"baton/internal/sys/program"
)

// maxScript is the most bytes in a script file that Pitfalls reads.
const maxScript = 256 << 10

// pitfallWait is how long Pitfalls waits for a script file.
const pitfallWait = time.Second

// Pitfalls lists what dash, the /bin/sh of Debian and Ubuntu, would silently misread in a command,
// each with the form that works. It also reads the script that the command starts with, if /bin/sh
// runs that. It never quotes the command, which may hold secrets.
func Pitfalls(c hooks.Command, dir string) []string {
	script, path := c.Shell, program.FirstPath(c.Shell)
	switch {
	case len(c.Argv) == 0:
	case !isPlainShell(c.Argv[0]):
		path = c.Argv[0]
	case len(c.Argv) > 2 && strings.HasPrefix(c.Argv[1], "-") && strings.HasSuffix(c.Argv[1], "c"):
		script, path = c.Argv[2], program.FirstPath(c.Argv[2])
	}
	var found []string
	for _, p := range pitfallsIn(script) {
		found = append(found, p.advice)
	}
	if !strings.Contains(path, "/") {
		return found
	}
	for _, p := range pitfallsIn(plainShellScript(program.InDir(dir, path))) {
		found = append(found, fmt.Sprintf("line %d of its script %s, or begin the script with #!/bin/bash", p.line, p.advice))
	}
	return found
}

// EndsInBackground reports whether a shell string's last command ends in &, so that it always exits 0, at once.
func EndsInBackground(c hooks.Command) bool {
	statements := parseAsBash(c.Shell).Stmts
	return len(statements) > 0 && statements[len(statements)-1].Background
}

func isPlainShell(path string) bool {
	return slices.Contains([]string{"sh", "dash"}, filepath.Base(path))
}

// plainShellScript returns the text of a file that /bin/sh would run, and else nothing.
func plainShellScript(path string) string {
	ctx, cancel := context.WithTimeout(context.Background(), pitfallWait)
	defer cancel()
	var data []byte
	err := bounded.OnDisk(ctx, path, func() error {
		if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > maxScript {
			return err
		}
		f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
		if err != nil {
			return err
		}
		defer f.Close()
		data, err = io.ReadAll(io.LimitReader(f, maxScript))
		return err
	})
	if err != nil || slices.Contains(data, 0) {
		return ""
	}
	first, _, _ := strings.Cut(string(data), "\n")
	if line, ok := strings.CutPrefix(first, "#!"); ok && !slices.ContainsFunc(strings.Fields(line), isPlainShell) {
		return ""
	}
	return string(data)
}

type pitfall struct {
	line   uint
	advice string
}

// parseAsBash reads a script as its author may have meant it. It is empty if even bash would refuse it.
func parseAsBash(script string) *syntax.File {
	file, err := syntax.NewParser(syntax.Variant(syntax.LangBash)).Parse(strings.NewReader(script), "")
	if err != nil {
		return &syntax.File{}
	}
	return file
}

// pitfallsIn gives the first of each kind.
func pitfallsIn(script string) (found []pitfall) {
	if script == "" {
		return nil
	}
	for node := range syntax.Preorder(parseAsBash(script)) {
		advice := misread(node)
		if advice != "" && !slices.ContainsFunc(found, func(p pitfall) bool { return p.advice == advice }) {
			found = append(found, pitfall{node.Pos().Line(), advice})
		}
	}
	return found
}

func lacks(form, instead string) string {
	return "uses " + form + ", which /bin/sh may lack; write " + instead
}

func misread(node syntax.Node) string {
	const backgrounds = ", which /bin/sh may take for `&`, so that the command runs in the background and seems to succeed at once; write "
	switch n := node.(type) {
	case *syntax.Redirect:
		switch {
		case n.Op == syntax.RdrAll:
			return "uses `&>`" + backgrounds + "`>/dev/null 2>&1` or `>FILE 2>&1`"
		case n.Op == syntax.AppAll:
			return "uses `&>>`" + backgrounds + "`>>FILE 2>&1`"
		case n.Op == syntax.DplOut && strings.ContainsAny(n.Word.Lit(), "/."):
			return lacks("`>&FILE`", "`>FILE 2>&1`")
		case startsWith(n.Word, "/dev/tcp/"), startsWith(n.Word, "/dev/udp/"):
			return lacks("`/dev/tcp` or `/dev/udp`", "`nc -z HOST PORT`, or `{tcp: HOST:PORT}` for a check")
		}
	case *syntax.TestClause:
		return lacks("`[[ ]]`", "`[ ]`")
	case *syntax.ArithmCmd, *syntax.LetClause:
		return lacks("`(( ))` or `let`", "`[ $((...)) -ne 0 ]`")
	case *syntax.SglQuoted:
		if n.Dollar {
			return lacks("`$'...'`", "`\"$(printf '...')\"`")
		}
	case *syntax.CallExpr:
		return misreadCall(n.Args)
	}
	return ""
}

func misreadCall(args []*syntax.Word) string {
	if len(args) == 0 {
		return ""
	}
	has := func(text string) bool {
		return slices.ContainsFunc(args[1:], func(w *syntax.Word) bool { return w.Lit() == text })
	}
	switch name := args[0].Lit(); {
	case (name == "[" || name == "test") && has("=="):
		return lacks("`==` in a test", "`=`")
	case name == "source":
		return lacks("`source`", "`. ./FILE`")
	case name == "set" && has("pipefail"):
		return lacks("`pipefail`", "the pipe's steps apart")
	case name == "echo" && len(args) > 1 && args[1].Lit() == "-e":
		return lacks("`echo -e`", "`printf`")
	case slices.ContainsFunc(args, expandsBraces):
		return lacks("`{a,b}`", "each word out")
	}
	return ""
}

func expandsBraces(w *syntax.Word) bool {
	split := *w // the split changes it, and the walk cannot visit the result
	syntax.SplitBraces(&split)
	return slices.ContainsFunc(split.Parts, func(part syntax.WordPart) bool {
		_, braces := part.(*syntax.BraceExp)
		return braces
	})
}

func startsWith(w *syntax.Word, prefix string) bool {
	if w == nil || len(w.Parts) == 0 {
		return false
	}
	part := w.Parts[0]
	if quoted, ok := part.(*syntax.DblQuoted); ok && len(quoted.Parts) > 0 {
		part = quoted.Parts[0]
	}
	literal, ok := part.(*syntax.Lit)
	return ok && strings.HasPrefix(literal.Value, prefix)
}
