package rules

import (
	"maps"
	"strings"
	"testing"
)

func TestChangeGroup(t *testing.T) {
	type settings = map[string]string
	old := settings{"work_mem": "7MB", "jit": "off"}
	next, err := ChangeGroup(old, settings{"Work_Mem": "8MB", "max_wal_senders": "5"}, []string{"JIT"}, 3)
	if !maps.Equal(next, settings{"work_mem": "8MB", "max_wal_senders": "5"}) || err != nil || len(old) != 2 {
		t.Errorf("got %v, %v", next, err)
	}
	if _, err := ChangeGroup(old, nil, []string{"fsync"}, 3); err == nil {
		t.Error("a setting that is not there was reset")
	}
	long := strings.Repeat("x", maxValue)
	for why, set := range map[string]settings{
		"not the name":        {"a = 1\nb": "1"},
		"set by baton":        {"Synchronous_Standby_Names": ""},
		"names a program":     {"Restore_Command": "true"},
		"or a file":           {"session_preload_libraries": "x"},
		"at least 5":          {"max_wal_senders": "4"},
		"plain number":        {"max_replication_slots": "010"},
		"replica or logical":  {"wal_level": "Minimal"},
		"would lose commits":  {"synchronous_commit": "local"},
		"from host to host":   {"listen_addresses": "localhost"},
		"would end the repla": {"recovery_target": "immediate"},
		"bytes in all":        {"a.a": long, "a.b": long, "a.c": long, "a.d": long},
	} {
		if _, err := ChangeGroup(old, set, nil, 3); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("want %q, got %v", why, err)
		}
	}
}

func TestParseGroupUndoesQuote(t *testing.T) {
	for _, value := range []string{"", "'", `\`, `\n`, "a'\nb = 'c", "''\r", `é # \'`} {
		if got := ParseGroup("# x = 'y'\na.b = " + Quote(value) + "\n"); !maps.Equal(got, map[string]string{"a.b": value}) {
			t.Errorf("%q came back as %q", value, got)
		}
	}
}
