//go:build mutation

package sim

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var patience = flag.String("patience", "100000", "how many schedules a mutant may survive")

var caught = regexp.MustCompile(`seed \d+: .* is broken .*`)

// TestMutantsAreCaught shows that the random schedules can fail. Each mutant
// exists only in a build overlay, so no switch is in the source.
func TestMutantsAreCaught(t *testing.T) {
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			output, err := exec.CommandContext(t.Context(), "go", "test", "-overlay", m.overlay(t), "-vet=off", "-count=1",
				"-run", "^TestRandomSchedules$", ".", "-schedules", *patience).CombinedOutput()
			switch verdict := caught.Find(output); {
			case err == nil:
				t.Fatalf("it survived %s schedules", *patience)
			case verdict == nil || strings.Contains(string(verdict), string(Panic)):
				t.Fatalf("it failed for another reason: %v\n%s", err, output)
			default:
				t.Logf("%s: %s", m.name, verdict)
			}
		})
	}
}

func (m mutant) overlay(t *testing.T) string {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir, replace := t.TempDir(), map[string]string{}
	for _, e := range m.edits {
		original, err := filepath.Abs(filepath.Join("..", e.file))
		must(err)
		source, edited := replace[original]
		if !edited {
			source, replace[original] = original, filepath.Join(dir, strings.ReplaceAll(e.file, "/", "_"))
		}
		text, err := os.ReadFile(source)
		must(err)
		if n := strings.Count(string(text), e.old); n != 1 {
			t.Fatalf("%s has %q %d times, not once; bring the mutant up to date", e.file, e.old, n)
		}
		must(os.WriteFile(replace[original], []byte(strings.Replace(string(text), e.old, e.loosened, 1)), 0o600))
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{replace})
	must(err)
	path := filepath.Join(dir, "overlay.json")
	must(os.WriteFile(path, text, 0o600))
	return path
}
