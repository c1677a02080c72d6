package core

import (
	"testing"

	"baton/internal/record"
)

func TestADrainNamesOnlyASuccessorThatTheHolderMightChoose(t *testing.T) {
	const why = "a is in maintenance"
	for name, c := range map[string]struct {
		edit func(*record.Snapshot)
		want record.Move
	}{
		"it is in sync":            {func(*record.Snapshot) {}, record.Move{To: "c", Why: why}},
		"only another is in sync":  {func(s *record.Snapshot) { s.Term.InSync = []string{"a", "b"} }, record.Move{}},
		"no other is in sync":      {func(s *record.Snapshot) { s.Term.InSync = []string{"a"} }, record.Move{To: "c", Force: true, Why: why}},
		"it has turned unfit":      {func(s *record.Snapshot) { s.Members[2].Active = record.Unfit }, record.Move{}},
		"it has gone":              {func(s *record.Snapshot) { s.Members = s.Members[:2] }, record.Move{}},
		"another move has begun":   {func(s *record.Snapshot) { s.Term.Move.To = "b" }, record.Move{}},
		"the group is to be still": {func(s *record.Snapshot) { s.Control.Paused = true }, record.Move{}},
		"it insists on being in sync": {func(s *record.Snapshot) {
			s.Term.InSync, s.Members[2].Takeover = []string{"a"}, record.TakeoverInSync
		}, record.Move{}},
	} {
		s := &record.Snapshot{Term: heldBy("a"), TermRev: 1, Lock: record.Lock{Node: "a", Rev: 1, Leased: true}, Members: []record.Member{peer("a"), peer("b"), peer("c")}}
		c.edit(s)
		change, err := DrainTo(s, "a", "c")
		if err != nil || !change.Control.Drains("a") {
			t.Fatalf("%s: got %+v, %v", name, change, err)
		}
		var got record.Move
		if change.Term != nil {
			got = change.Term.Move
		}
		if got != c.want || change.Term != nil && change.Term.Home != "a" {
			t.Errorf("%s: got %+v, want %+v and a as its home", name, change.Term, c.want)
		}
	}
}
