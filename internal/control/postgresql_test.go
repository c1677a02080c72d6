package control

import (
	"testing"

	"baton/internal/record"
)

func TestARestartIsNotTakenForDoneByAStaleRecord(t *testing.T) {
	member := func(instance record.Instance, run string, restarted record.Instance) *record.Member {
		m := &record.Member{Database: record.Database{Run: run, Restarted: restarted}}
		m.Instance = instance
		return m
	}
	was := member(1, "stale", 0)
	for name, c := range map[string]struct {
		now           *record.Member
		reports, want bool
	}{
		"the record catches up with the old server": {member(1, "old", 0), true, false},
		"an earlier order":                          {member(1, "old", 6), true, false},
		"this order":                                {member(1, "new", 7), true, true},
		"baton has restarted too":                   {member(2, "new", 0), true, true},
		"an earlier release, while down":            {member(1, "", 0), false, false},
		"an earlier release, when back":             {member(1, "new", 0), false, true},
	} {
		if got := hasRestarted(was, c.now, record.Order{ID: 7, Reports: c.reports}); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
