package store

import (
	"testing"

	"baton/internal/record"
	"baton/lease"
)

func TestSnapshotKeepsOnlyTheRosterEntriesThatMatter(t *testing.T) {
	s := New(nil, "/baton", "db")
	member := func(node string) lease.KV {
		return lease.KV{Key: s.root + membersPrefix + node, Value: pinned(t, "member")}
	}
	entry := func(node, value string) lease.KV { return lease.KV{Key: s.rosterKey(node), Value: []byte(value)} }
	got, err := s.decode(lease.Response{Results: []lease.Result{{KVs: []lease.KV{
		member("a"), member("downgraded"),
		entry("a", `{"format":1,"instance":"00000000000000a1"}`), entry("damaged", "{"), entry("downgraded", `{"format":1,"exited":true}`),
		entry("off", `{"format":1,"down_since":"2026-03-02T03:04:05Z","or_earlier":true}`),
	}}}})
	if err != nil || len(got.Absent) != 3 || got.Absence("a") != nil || !got.Absence("off").OrEarlier || got.Absence("off").DownSince.Year() != 2026 {
		t.Fatalf("got %+v, %v", got, err)
	}
	for _, e := range got.Absent {
		if Outdated(got, e) != (e.Node == "downgraded") {
			t.Errorf("%s is wrongly kept or dropped", e.Node)
		}
	}
}

func TestRosterForgetsTheOldestOfTooMany(t *testing.T) {
	var s record.Snapshot
	for rev := range int64(MaxAbsent + 1) {
		s.Absent = append(s.Absent, record.RosterEntry{Node: "gone", Rev: rev})
	}
	if !Outdated(&s, s.Absent[0]) || Outdated(&s, s.Absent[1]) {
		t.Error("want only the first to go")
	}
}
