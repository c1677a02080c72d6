//go:build mutation

package sim

import (
	"encoding/json"
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

var patience = flag.String("patience", "50000", "how many schedules a mutant may survive")

var caught = regexp.MustCompile(`seed \d+: .* is broken .*`)

// TestMutantsAreCaught shows that the random schedules can fail. The mutants
// exist only in a build overlay, so no switch is in the source or in baton.
func TestMutantsAreCaught(t *testing.T) {
	binary := filepath.Join(t.TempDir(), "mutants.test")
	if output, err := exec.CommandContext(t.Context(), "go", "test", "-overlay", overlay(t), "-vet=off", "-c", "-o", binary).CombinedOutput(); err != nil {
		t.Fatalf("the mutants do not compile: %v\n%s", err, output)
	}
	for i, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			run := exec.CommandContext(t.Context(), binary, "-test.run", "^TestRandomSchedules$", "-schedules", *patience)
			run.Env = append(os.Environ(), "MUTANT="+strconv.Itoa(i+1))
			output, err := run.CombinedOutput()
			verdict := caught.Find(output)
			switch {
			case err == nil:
				t.Fatalf("%s survived %s schedules", m.name, *patience)
			case verdict == nil || strings.Contains(string(verdict), string(Panic)):
				t.Fatalf("it failed for another reason: %v\n%s", err, output)
			}
			seed, _ := strconv.ParseUint(regexp.MustCompile(`\d+`).FindString(string(verdict)), 10, 64)
			if v := Random(seed, false).Violation; v != nil {
				t.Fatalf("seed %d fails without the mutant too: %v", seed, v)
			}
			t.Logf("%s: %s", m.name, verdict)
		})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// overlay puts all mutants in one build, since a build costs more than catching
// one. Each changed function gets a twin, which it calls if $MUTANT says so.
func overlay(t *testing.T) string {
	files := map[string]string{}
	for i, m := range mutants {
		for file, mutated := range m.apply(t) {
			if files[file] == "" {
				files[file] = source(t, file)
			}
			twins := functions(t, mutated)
			for j, f := range functions(t, source(t, file)) {
				if twin := twins[j]; twin.body != f.body {
					suffix := "Mutant" + strconv.Itoa(i+1)
					divert := fmt.Sprintf("%s\nif mutantID == %d { %s }\n", f.head(""), i+1, f.call(suffix))
					files[file] = strings.Replace(files[file], f.head(""), divert, 1) + twin.head(suffix) + twin.body + "\n"
				}
			}
			pkg := filepath.Dir(file)
			files[pkg+"/mutant_id.go"] = "package " + filepath.Base(pkg) + `; import ("os"; "strconv"); var mutantID, _ = strconv.Atoi(os.Getenv("MUTANT"))`
		}
	}
	dir, replace := t.TempDir(), map[string]string{}
	for file, text := range files {
		original, err := filepath.Abs(filepath.Join("..", file))
		must(t, err)
		replace[original] = filepath.Join(dir, strings.ReplaceAll(file, "/", "_"))
		must(t, os.WriteFile(replace[original], []byte(text), 0o600))
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{replace})
	must(t, err)
	path := filepath.Join(dir, "overlay.json")
	must(t, os.WriteFile(path, text, 0o600))
	return path
}

func source(t *testing.T, file string) string {
	text, err := os.ReadFile(filepath.Join("..", file))
	must(t, err)
	return string(text)
}

// apply returns the files that m changes.
func (m mutant) apply(t *testing.T) map[string]string {
	files := map[string]string{}
	for _, e := range m.edits {
		if files[e.file] == "" {
			files[e.file] = source(t, e.file)
		}
		if n := strings.Count(files[e.file], e.old); n != 1 {
			t.Fatalf("%s has %q %d times, not once; bring the mutant %s up to date", e.file, e.old, n, m.name)
		}
		files[e.file] = strings.Replace(files[e.file], e.old, e.loosened, 1)
	}
	return files
}

// function is a declaration's text, cut after its name and after its opening brace.
type function struct {
	*ast.FuncDecl
	named, signature, body string
}

func functions(t *testing.T, text string) (all []function) {
	file, err := parser.ParseFile(token.NewFileSet(), "", text, 0)
	must(t, err)
	cut := func(from, to token.Pos) string { return text[from-file.FileStart : to-file.FileStart] }
	for _, decl := range file.Decls {
		if f, ok := decl.(*ast.FuncDecl); ok {
			all = append(all, function{f, cut(f.Pos(), f.Name.End()), cut(f.Name.End(), f.Body.Lbrace+1), cut(f.Body.Lbrace+1, f.End())})
		}
	}
	return all
}

func (f function) head(suffix string) string { return f.named + suffix + f.signature }

func (f function) call(suffix string) string {
	var args []string
	for _, field := range f.Type.Params.List {
		args = append(args, namesOf(field.Names, (*ast.Ident).String)...)
	}
	call := f.Name.Name + suffix + "(" + strings.Join(args, ", ") + ")"
	if f.Recv != nil {
		call = f.Recv.List[0].Names[0].Name + "." + call
	}
	if f.Type.Results == nil {
		return call + "; return"
	}
	return "return " + call
}
