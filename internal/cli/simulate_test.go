package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSimulate(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		scenario, args string
		status         int
		want           string
	}{
		{"nodes a b\nat 5s stop a\nat 6s expect serving b", "FILE", 0, "runs become_active"},
		{"nodes a b\nat 5s stop a\nat 6s expect serving a", "FILE --seed 7", 1, "scenario:3: at 6s expect serving a, but it is b"},
		{"nodes a b\nset hooks.take 9s\nset fence.wait 0\nat 30s isolate a", "FILE", 1, `"one active service" is broken`},
		{"nodes a b\nat 5s stpo a", "FILE", 2, `scenario:2: unknown fault "stpo"; did you mean stop?`}, //nolint:misspell // the typo is the input
		{"", "FILE.missing", 2, "no such file"},
		{"", "--seed 3", 0, "heal"},
		{"", "--language", 0, "power-off NODE"},
		{"", "--seed x", 2, "baton simulate --help"},
		{"", "", 2, "usage: baton simulate FILE | --seed N"},
	} {
		file := filepath.Join(t.TempDir(), "scenario")
		if err := os.WriteFile(file, []byte(test.scenario), 0o600); err != nil {
			t.Fatal(err)
		}
		args := strings.Fields("simulate " + test.args)
		for i := range args {
			args[i] = strings.ReplaceAll(args[i], "FILE", file)
		}
		if status, output := invoke(t, args...); status != test.status || !strings.Contains(output, test.want) {
			t.Errorf("%q with %q: exit %d, want %d and %q in:\n%s", test.args, test.scenario, status, test.status, test.want, output)
		}
	}
}
