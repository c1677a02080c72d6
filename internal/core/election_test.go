package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestWhoIsEligible(t *testing.T) {
	for want, edit := range map[record.Obstacle]func(*record.Snapshot, *record.Member){
		"":                 func(*record.Snapshot, *record.Member) {},
		record.WitnessOnly: func(_ *record.Snapshot, m *record.Member) { m.WitnessOnly = true },
		record.Maintenance: func(s *record.Snapshot, _ *record.Member) { s.Control.Maintenance = []string{"a"} },
		record.NotFit:      func(_ *record.Snapshot, m *record.Member) { m.Active = record.Starting },
		record.NoRoom:      func(_ *record.Snapshot, m *record.Member) { m.Obstacle = record.NoRoom },
		record.NoDemand:    func(_ *record.Snapshot, m *record.Member) { m.Takeover = record.TakeoverOnDemand },
		record.CannotFence: func(s *record.Snapshot, _ *record.Member) { s.Term.Unproven[0].DemotionFailed = true },
		record.OutOfSync: func(s *record.Snapshot, m *record.Member) {
			m.Takeover, s.Term.InSync = record.TakeoverInSync, []string{"c"}
		},
		record.Outranked: func(s *record.Snapshot, _ *record.Member) {
			s.Members[1].Takeover, s.Term.InSync = record.TakeoverInSync, []string{"c"}
		},
	} {
		s := &record.Snapshot{Term: endedOf("b"), Members: []record.Member{peer("a"), peer("c")}}
		edit(s, &s.Members[0])
		if got := Obstacle(s, &s.Members[0]); got != want {
			t.Errorf("got the obstacle %q, want %q", got, want)
		}
	}
}

// Each reason in turn is set against all those before it, and must win.
func TestEachReasonOutranksTheLesserOnes(t *testing.T) {
	s := &record.Snapshot{Term: releasedBy("z"), Data: record.Data{Seq: 1}}
	a, b := peer("a"), peer("b")
	best, other := &a, &b
	for _, reason := range []struct {
		name   string
		favour func(m, against *record.Member)
	}{
		{"name", func(_, _ *record.Member) {}},
		{"position", func(m, _ *record.Member) { m.Position = record.Position{Term: 8, Known: true} }},
		{"priority", func(m, _ *record.Member) { m.Priority++ }},
		{"app_version", func(_, against *record.Member) { against.AppVersion = "2" }},
		{"not having been tried", func(_, against *record.Member) { s.Term.Flaps, s.Term.Tried = 2, []string{against.Node} }},
		{"not having just lost", func(_, against *record.Member) { s.Term.Holder = against.Peer }},
		{"being named", func(m, _ *record.Member) { s.Term.Move.To = m.Node }},
	} {
		reason.favour(best, other)
		if compareRank(s, best, other) >= 0 {
			t.Errorf("%s does not put %s first", reason.name, best.Node)
		}
		best, other = other, best
	}
}

func TestANodeHoldsBackForABetterOneButNotForEver(t *testing.T) {
	better := peer("c")
	better.Priority = 1
	r := newRig(t, releasedBy("b"), better)
	took := r.await("it takes the term", func() bool { return r.etcd.Term.IsHeld() })
	r.want(took >= timeout/5 && took < time.Second, "after T/5")
}
