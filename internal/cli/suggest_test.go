package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSuggestionsAreRightOrAbsent(t *testing.T) {
	for typed, want := range map[string]string{
		"reload":                "`systemctl reload baton`",
		"failover":              "did you mean `baton switchover`",
		"stop":                  "`baton set stopped`",
		"unpause":               "did you mean resume?",
		"stauts":                "did you mean status?",
		"switch":                "did you mean switchover?",
		"get key":               "did you mean `baton data get`?",
		"unfence":               `"unfence". `,
		"node":                  `"node". `,
		"frobnicate":            `"frobnicate". `,
		"switchover b":          "did you mean `baton switchover --to b`?",
		"switchover --target b": "did you mean --to?",
		"status json":           "did you mean `baton status --json`?",
		"status db":             "--service NAME",
		"check my.yaml":         "-c FILE",
		"fence a --yes":         "did you mean --confirm?",
		"pause --hard":          `"--hard". See`,
		"status -x":             `"-x". See`,
	} {
		if status, output := invoke(t, strings.Fields(typed)...); status != exitUsage || !strings.Contains(output, want) {
			t.Errorf("baton %s: exit %d, %q; want %q", typed, status, output, want)
		}
	}
}

func TestOnlyCommandsThatNeedASettingAreStoppedByItsFault(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "baton.yaml")
	if err := os.WriteFile(file, []byte("service: db\nnode: a\nrun_dir: run\netcd: {endpoints: 127.0.0.1}\nprority: 1\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, settings := range []string{file, dir} {
		// ping needs no etcd, and fails since no baton runs.
		if status, output := invoke(t, "ping", "--service", "db", "-c", settings); status != exitFailed || !strings.Contains(output, `warning: `+file+`:5: unknown key "prority"`) {
			t.Errorf("ping: exit %d, %q", status, output)
		}
		for _, command := range []string{"check", "run", "postgresql init"} {
			if status, output := invoke(t, append(strings.Fields(command), "-c", settings)...); status != exitUsage || !strings.Contains(output, "baton: "+file+":5") {
				t.Errorf("%s: exit %d, %q", command, status, output)
			}
		}
	}
}
