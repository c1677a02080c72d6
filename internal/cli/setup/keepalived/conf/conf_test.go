package conf

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
)

// outline writes statements on one line, as word|word{inner;inner};next.
func outline(statements []*Statement) string {
	var all []string
	for _, s := range statements {
		text := strings.Join(s.Words, "|")
		if s.HasBlock() {
			text += "{" + outline(s.Block) + "}"
		}
		all = append(all, text)
	}
	return strings.Join(all, ";")
}

// readFiles reads main, among other files, as the host "one".
func readFiles(t *testing.T, main string, others map[string]string) (File, error) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "etc[1]")
	write := func(name, text string) {
		path, mode := filepath.Join(dir, name), os.FileMode(0o600)
		if strings.HasSuffix(name, ".sh") {
			mode = 0o700
		}
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), mode)); err != nil {
			t.Fatal(err)
		}
	}
	write("main.conf", main)
	for name, text := range others {
		write(name, text)
	}
	return Read(filepath.Join(dir, "main.conf"), "one")
}

func littleEndian(text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		data = append(data, byte(unit), byte(unit>>8))
	}
	return string(data)
}

var syntax = map[string]string{
	"a 1 {\n b 2\n}":                          "a|1{b|2}",
	"a 1\n\n# why\n{\n\tb\t2\n}\n":            "a|1{b|2}",
	"a{b{c}}d":                                "a{b{c}};d",
	"\ufeffa {\r\n b\r\n}\r\n":                "a{b}",
	"a {\r b\r}":                              "a{b}",
	littleEndian("a {\r\n b é\r\n}"):          "a{b|é}",
	"\u3000a\u00a01":                          "a|1",
	"a 1# it's\nb 2!\"\n! c\nd {#\xb2\xe2\n}": "a|1;b|2;d{}",
	"#{{ commented }}\na # {% out %}":         "a",

	`a "b # c" 'd ! e' f\#g`:             "a|b # c|d ! e|f#g",
	`a b"c d"e "{" '}' ""`:               "a|bc de|{|}|",
	`a "b \"c\" \\ \x41\102\t\cA"`:       "a|b \"c\" \\ AB\t\x01",
	`a "docker inspect -f '{{.Id}}' db"`: "a|docker inspect -f '{{.Id}}' db",
	`a "curl -w %{http_code}"`:           "a|curl -w %{http_code}",

	"x {\nauth_pass it's{a}b<%\n}":      "x{auth_pass}",
	`x { auth_pass "a } b" }`:           "x{auth_pass}",
	"x { auth_type PASS auth_pass=abc}": "x{auth_type|PASS|auth_pass}",

	"@one a\n@two b\n@^one c\n@^two d\n@one": "a;d",
	"@one $P=1\n@two $P=2\na $P":             "a|1",
	"$IF=@two\n$IF a\nb":                     "b",
	"$A=x.${B}\n$B=1\n${A}.0\n$B=2\n${A}.0":  "x.1.0;x.2.0",
	"$A=1\na $A/2 $AB ${C} $A":               "a|$A/2|$AB|${C}|1",
	"$A=\na $A b":                            "a|b",
	"a ${_INSTANCE} ${_HASH}${_BANG}":        "a|one|#!",
	"a ${_RANDOM 5 9}":                       "a|5",

	"$I= \\\n i ${N} { \\\n @one p \\\n # why \\\n }\n$N=1\n$I\n$N=2\n$I": "i|1{p};i|2{p}",
	"$R=r $N\n$V=$N=1 \\\n $R \\\n $N=2 \\\n $R\n$V":                      "r|1;r|2",

	"~SEQ(N, 3) a $N":                        "a|1;a|2;a|3",
	"~SEQ(N, 2, 0) $N":                       "2;1;0",
	"$E=20\n~SEQ(N, 0, 10, $E) $N":           "0;10;20",
	"~SEQx(N, 0x9, 0xb) ::${N}":              "::9;::a;::b",
	"~LST(A, x, y) ~SEQ(B, 2) ${A}${B}":      "x1;x2;y1;y2",
	"~LST({A, B}, {1,2},{3}) ${A}.${B}":      "1.2;3.",
	"$I=i $N { \\\n }\n~SEQ(N, 2) $I\nafter": "i|1{};i|2{};after",
}

func TestSyntax(t *testing.T) {
	for text, want := range syntax {
		file, err := readFiles(t, text, nil)
		if got := outline(file.Statements); err != nil || got != want {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestFaultsNameTheirLineAndCause(t *testing.T) {
	for text, want := range map[string]string{
		"a {\n b {\n }\n":                         ":1: the block that opens here is never closed",
		"a {\n}\n}":                               ":3: this } closes no block",
		"a {\n}\n{\n}":                            ":3: this { follows no keyword",
		"\na \"hunter22":                          ":2: a quote is never closed",
		"a “hunter22 b”":                          ":1: a curly quote",
		"a \\\n b":                                ":1: only a $NAME= definition may go on",
		"a\n\x7fELF\x00":                          ":2: this is no text file",
		"a {\n priority {{ hunter22 }}\n}":        ":2: this is a Jinja, Go or Mustache template",
		"auth_pass {{ hunter22 }}":                ":1: this is a Jinja, Go or Mustache template",
		"a \"docker exec {{ name }} true\"":       ":1: this is a Jinja, Go or Mustache template",
		"\n{% if a %}":                            ":2: this is a Jinja template",
		"{# why #}":                               ":1: this is a Jinja template",
		"a <%= @hunter22 %>":                      ":1: this is an ERB template",
		"#!/bin/bash\n":                           ":1: this is a shell script",
		"\ncat >keepalived.conf <<EOF":            ":2: this is a shell script",
		"~SEQ(N, 1, 0, 5) a":                      ":1: the repeat is malformed",
		"~LST(N a":                                ":1: the repeat is malformed",
		"$A=$A\n$A":                               ":2: the file expands beyond the limit",
		"$A=${A}${A}${A}\n$A":                     ":2: the line is longer than the limit",
		"$A=a \\\n $A\n$A":                        ":3: definitions and repeats are nested deeper",
		"~SEQ(A, 99999) ~SEQ(B, 99999) ":          ":1: the file expands beyond the limit",
		"~SEQ(A, 30000) a b c d":                  ":1: the file expands beyond the limit of 100000 words",
		"~SEQ(A, 99999999999) a":                  ":1: the file expands beyond the limit",
		strings.Repeat("a {\n", 17):               ":17: blocks are nested deeper",
		strings.Repeat("a", MaxLineBytes+1):       ":1: the line is longer than the limit",
		strings.Repeat("\n", MaxBytes+1):          ": cannot read the file: it is larger than the limit",
		"\ninclude *.conf":                        "main.conf includes itself",
		"includem absent.conf":                    ":1: no file matches",
		"includea absent/*":                       ":1: no file matches",
		"includer /dev/null":                      ":1: /dev/null is executable or no regular file",
		"include a/*/*/*/*":                       ":1: the pattern has wildcards on more levels",
		"include " + strings.Repeat("{a,b}", 9):   ":1: the pattern has more alternatives",
		"include " + strings.Repeat("{a}", 1<<10): ":1: the pattern has more alternatives",
	} {
		_, err := readFiles(t, text, nil)
		if !errors.As(err, new(Error)) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter22") {
			t.Errorf("%.60q: got %v; want %q", text, err, want)
		}
	}
}

func TestIncludes(t *testing.T) {
	file, err := readFiles(t, "$A=1\ntop {\n include conf.d/*\n}\ninclude \"{x,y/{,z}}.conf\"\ninclude absent\n$B", map[string]string{
		"conf.d/2": "two\ninclude ../deep", "conf.d/1": "one $A", "conf.d/.swap": "hidden", "conf.d/run.sh": "executable",
		"deep": "\n\ndeep\n$B=late", "x.conf": "x", "y/z.conf": "z",
	})
	if got, want := outline(file.Statements), "top{one|1;two;deep};x;z;late"; err != nil || got != want {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
	if at := file.Statements[0].Block[2].Place; filepath.Base(at.File) != "deep" || at.Line != 3 {
		t.Errorf("an included line is placed at %s", at)
	}
	if r := file.Remarks; len(r) != 2 || r[0].Line != 3 || !strings.Contains(r[0].Text, "run.sh") || r[1].Line != 6 {
		t.Errorf("want remarks on the executable and the absent file, got %+v", r)
	}
}

func TestLimitsOfIncludes(t *testing.T) {
	chain := map[string]string{}
	for i := range MaxIncludeDepth + 1 {
		chain[fmt.Sprint(i)] = fmt.Sprint("include ", i+1)
	}
	for _, c := range []struct {
		main   string
		others map[string]string
		want   string
	}{
		{"include 0", chain, "nested deeper than the limit"},
		{"~SEQ(N, 300) include a", map[string]string{"a": ""}, "more files are included than the limit"},
		{"include a\ninclude a", map[string]string{"a": strings.Repeat("\n", MaxBytes/2)}, ":2: the files together are larger"},
	} {
		if _, err := readFiles(t, c.main, c.others); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %v; want %q", c.main, err, c.want)
		}
	}
}

func FuzzText(f *testing.F) {
	for text := range syntax {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "include") { // it would read this machine's files
			return
		}
		r := reader{host: "one", definitions: map[string]string{}, work: maxWork - 1<<20}
		err := r.text(text, "/absent/main.conf")
		var statements []*Statement
		if err == nil {
			statements, err = r.tree.finish()
		}
		if fault, ok := errors.AsType[Error](err); err != nil && (!ok || fault.Line == 0) {
			t.Fatalf("the error names no line: %v", err)
		}
		for len(statements) > 0 {
			s := statements[0]
			if statements = append(statements[1:], s.Block...); len(s.Words) == 0 || s.Line == 0 {
				t.Fatalf("a statement lacks its words or line: %+v", s)
			}
		}
	})
}
