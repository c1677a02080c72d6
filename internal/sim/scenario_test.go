package sim

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestScenarios(t *testing.T) {
	for _, dir := range []string{"../../examples/scenarios", "testdata"} {
		files, err := filepath.Glob(dir + "/*.txt")
		if err != nil || len(files) == 0 {
			t.Fatalf("no scenarios in %s: %v", dir, err)
		}
		for _, file := range files {
			t.Run(filepath.Base(file), func(t *testing.T) {
				t.Parallel()
				s, err := Load(file)
				if err != nil {
					t.Fatal(err)
				}
				if !slices.ContainsFunc(s.lines, func(l line) bool { return l.expect != nil }) {
					t.Fatal("it expects nothing")
				}
				for seed := range uint64(20) {
					if r := s.Run(seed); r.Err() != nil || r.Excused {
						t.Fatalf("seed %d: %v\n%v", seed, r.Err(), r)
					}
				}
			})
		}
	}
}

func TestEveryExpectationCanFail(t *testing.T) {
	t.Parallel()
	wrong := []string{
		"serving b", "address nobody", "running a b", "witnesses a", "in-sync a", "unproven a", "holder b", "released a", "ended a",
		"ran b become_active", "never-ran a become_active", "no-hooks-since 0", "quiet-since 0",
		"ran-times a become_active 2", "frozen a", "has-data a", "state error", "term 2", "refused", "gate-open a", "gate-shut a",
	}
	s, err := parse("f", "nodes a b\nat 5s expect "+strings.Join(wrong, "\nat 5s expect "))
	if err != nil {
		t.Fatal(err)
	}
	if r := s.Run(1); len(r.Unmet) != len(expectations) {
		t.Errorf("%d of %d expectations failed:\n%v", len(r.Unmet), len(expectations), r)
	}
}

func TestDocumentedLimitsAreNamed(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"nodes a b\nat 10s freeze-all a":                                      "could not demote within fence.wait",
		"nodes a b\nset hooks false\nat 10s freeze-all a\nat 10s isolate a\n": "until its kernel lifetime ends",
	} {
		s, err := parse("f", text)
		if err != nil {
			t.Fatal(err)
		}
		if r := s.Run(1); r.Err() != nil || !r.Excused || !strings.Contains(r.String(), want) {
			t.Errorf("%q: want %q, got %v:\n%v", text, want, r.Err(), r)
		}
	}
}

func TestBadScenarios(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"":                                      "f: a scenario begins with its nodes",
		"at 1s heal":                            "f:1: a scenario begins with its nodes",
		"node a":                                "did you mean nodes?",
		"nodes a a":                             "named twice",
		"nodes a\nnodes b":                      "f:2: the nodes are named already",
		"nodes nobody":                          "cannot be a node's name",
		"nodes a\x1b[2J":                        `"a\x1b[2J" cannot be`,
		"nodes 1 2 3 4 5 6 7 8 9":               "from 1 to 8",
		"nodes a\nset lease_tll 1":              "did you mean lease_ttl?",
		"nodes a\nset lease_ttl 1":              "shorter than its failover_timeout",
		"nodes a\nset failover_timeout 1ms":     "at least 100ms",
		"nodes a\nset vip maybe":                "neither true nor false",
		"nodes a\nset vip true on b":            `unknown node "b"`,
		"nodes a\nset vip":                      "set KEY VALUE",
		"nodes a\nat 1 heal\nset vip true":      "f:3: settings hold from the start",
		"nodes a\nat 2h heal":                   "from 0 to 1h",
		"nodes a\nat -1s heal":                  "from 0 to 1h",
		"nodes a\nat 2 heal\nat 1 heal":         "f:3: 1s is before the 2s of line 2",
		"nodes a\nat 1 block a":                 "block NODE PEER",
		"nodes a\nat 1 heal for 1s":             "over at once",
		"nodes a\nat 1 stop a for 0":            "above 0",
		"nodes a\nat 1 fail-hook a become":      "unknown hook",
		"nodes a\nat 1 set error":               "unknown state",
		"nodes a\nat 1 maintenance a yes":       "neither on nor off",
		"nodes a\nat 1 reload a vip false":      "unknown setting to reload",
		"nodes a\nat 1 reload a priority x":     "not a whole number",
		"nodes a\nset on_shutdown frieze":       "did you mean freeze?",
		"nodes a\nat 1 expect":                  "at TIME expect WHAT",
		"nodes a\nat 1 expect serving":          "NODE...|nobody",
		"nodes a\nat 1 expect quiet-since 2":    "after the line's own time",
		"\xff\xfen\x00":                         "not UTF-8",
		strings.Repeat("#", MaxScenarioBytes+1): "at most 64 KiB",
	} {
		if _, err := parse("f", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzScenario(f *testing.F) {
	f.Add("\ufeffnodes a b # two\r\nset priority 1 on b\r\nat 1 stop a for 2s\r\nat 5s expect serving b\r\n")
	for _, fault := range faults {
		operands := strings.NewReplacer("NODE", "a", "PEER", "b", "HOOK", "become_active", "DURATION", "1s",
			"STATE", "stopped", "on|off", "on", "KEY", "priority", "VALUE", "1").
			Replace(strings.Join(namesOf(fault.operands, func(o operand) string { return string(o) }), " "))
		f.Add("nodes a b\nat 0 " + fault.name + " " + operands + "\nat 5 " + fault.name + " " + operands)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if s, err := parse("f", text); err == nil {
			if v := s.Run(1).Violation; v != nil && v.Check == Panic {
				t.Fatal(v)
			}
		}
	})
}

func TestTheLanguageNamesEveryWord(t *testing.T) {
	t.Parallel()
	for _, word := range slices.Concat(
		namesOf(faults, func(f fault) string { return f.name }),
		namesOf(expectations, func(e expectation) string { return e.name }),
		namesOf(settingTable, func(s setting) string { return s.key }),
	) {
		if !strings.Contains(Language, "`"+word+"`") && !strings.Contains(Language, "`"+word+" ") {
			t.Errorf("language.txt does not mention %s", word)
		}
	}
}
