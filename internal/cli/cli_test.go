package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

func invoke(t *testing.T, args ...string) (status int, output string) {
	var out strings.Builder
	status = execute(t.Context(), append([]string{"baton"}, args...), &out, &out)
	return status, out.String()
}

func settingsFile(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "baton.yaml")
	if err := os.WriteFile(path, []byte("service: db\nnode: a\nrun_dir: run\netcd: {endpoints: 127.0.0.1}\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestOptionsGoAnywhere(t *testing.T) {
	commands := []*cli.Command{
		{Name: "fence", ArgsUsage: "NODE", Flags: settingsFlags(&cli.BoolFlag{Name: "confirm"})},
		{Name: "move", Flags: settingsFlags(&cli.StringFlag{Name: "to"})},
		{Name: "data", Subcommands: []*cli.Command{{Name: "get", ArgsUsage: "KEY", Flags: settingsFlags()}}},
	}
	for typed, want := range map[string]string{
		"fence a --confirm -c f": "fence --confirm --config=f -- a",
		"-c f --confirm fence a": "fence --config=f --confirm -- a",
		"--node move fence help": "fence --node=move -- help",
		"--to fence move":        "move --to=fence --",
		"fence -- -c":            "fence -- -c",
		"-c=f data get k":        "data get --config=f -- k",
		"help data get":          "data get --help",
	} {
		got, err := reorder(commands, strings.Fields(typed))
		if err != nil || strings.Join(got, " ") != want {
			t.Errorf("%s: got %q, %v; want %s", typed, got, err, want)
		}
	}
}

func TestExitStatusAndMessage(t *testing.T) {
	file := settingsFile(t)
	for _, test := range []struct {
		args   string
		status int
		want   string
	}{
		{"check -c FILE", 0, "node a can run service db"},
		{"--node b -c FILE check --service web", 0, "node b can run service web"},
		{"check --print -c FILE --set etcd.endpoints=a,b", 0, `["http://a:2379", "http://b:2379"]`},
		{"check -c FILE --set lease_tll=9", 2, `--set: unknown key "lease_tll"; did you mean lease_ttl?`},
		{"check -c FILE --set lease_ttl", 2, "KEY=VALUE"},
		{"check -c FILE --set hooks.restart=./missing", 2, "does not exist"},
		{"check -c FILE --node=", 2, "--node is empty"},
		{"check -c FILE --print=perhaps", 2, "baton check --help"},
		{"check -c FILE.missing", 2, "no such file"},
		{"check -c", 2, "-c needs a value"},
		{"pause --all --service db -c FILE", 2, "leave one of them out"},
		{"resume --parallel 2 -c FILE", 2, "--parallel goes with --all"},
		{"maintenance a on --all --parallel 0 -c FILE", 2, "from 1 to 64"},
		{"pause --all --timeout soon -c FILE", 2, "--timeout needs a duration"},
		{"rebalance --timeout 0 -c FILE", 2, "--dry-run only shows the moves"},
		{"check -c FILE --set min_failures_tolerated=-1", 2, "from 0 to 255"},
		{"check FILE", 2, "takes no arguments"},
		{"check --pirnt", 2, "did you mean --print?"},
		{"-c FILE chekc", 2, "did you mean check?"},
		{"", 2, "COMMANDS"},
		{"--help", 0, "COMMANDS"},
		{"check -h", 0, "--endpoints"},
		{"-c FILE version", 0, "linux/"},
		{"--version", 0, "linux/"},
		{"completion bash", 0, "--print"},
		{"completion fish", 0, "-l print"},
		{"completion", 2, "usage: baton completion bash|zsh|fish"},
		{"completion h", 2, "no completion for"},
	} {
		args := strings.Fields(test.args)
		for i := range args {
			args[i] = strings.ReplaceAll(args[i], "FILE", file)
		}
		if status, output := invoke(t, args...); status != test.status || !strings.Contains(output, test.want) {
			t.Errorf("baton %s: exit %d, %q; want %d, %q", test.args, status, output, test.status, test.want)
		}
	}
}

func TestTheManualNamesEveryCommand(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, command := range commands() {
		names := []string{command.Name}
		for _, sub := range command.Subcommands {
			names = append(names, command.Name+" "+sub.Name)
		}
		for _, name := range names {
			if !strings.Contains(string(page), "`"+name) {
				t.Errorf("docs/commands.md does not name %s", name)
			}
		}
	}
}
