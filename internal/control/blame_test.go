package control

import (
	"context"
	"strings"
	"testing"

	"baton/internal/record"
)

// failDemotion plays a, whose demotion fails and which then wins the next term. The command sees neither step.
func failDemotion(t *testing.T, g *Group) {
	s, next := read(t, g), serving().Term
	ended := s.Term.Next()
	ended.End("handing over to b; then become_standby_from_active failed: stuck")
	ended.Suspect("a").DemotionFailed = true
	next.Number, next.InSync = 8, []string{"a"}
	_, err := g.Store.WriteTerm(t.Context(), &record.Change{IfTermRev: s.TermRev, Term: next, Lock: record.TakeLock, Archive: ended}, grant(g))
	must(t, err)
}

func TestMoveBlamesTheNodeThatFailedToDemote(t *testing.T) {
	t.Parallel()
	st := newStage(t)
	for request, edit := range map[Request]func(*snapshot){
		Switchover{To: "b"}:    nil,
		Maintenance{Node: "b"}: func(s *snapshot) { s.Control.Maintenance, s.Term.Home = []string{"b"}, "b" },
	} {
		g := st.group(t, edit)
		g.OnProgress = func(Progress) { failDemotion(t, g) }
		wantError(t, g, request, Failed, "the move to b failed, because a failed to demote", "stuck", "a is active (term 8)")
	}
}

func TestMoveNeverBlamesTheShrunkSetOfANewTerm(t *testing.T) {
	m, s := move{to: "b", from: "a", term: 7}, serving()
	s.Term.Number, s.Term.InSync = 8, []string{"a"}
	if p := m.judge(s); p.failed == nil || !strings.Contains(p.failed.Error(), "a took the term first") {
		t.Errorf("got %+v", p)
	}
}

func TestMovePastAFailedDemotionSaysSo(t *testing.T) {
	m, s := move{to: "b", from: "a", term: 7}, serving()
	s.Term.Number, s.Term.Holder, s.Lock.Node, s.Members[0].Trouble = 8, s.Members[1].Peer, "b", "stuck"
	s.Term.Presumed = []record.Suspect{{Peer: s.Members[0].Peer, DemotionFailed: true}}
	if p := m.judge(s); !strings.Contains(p.done, "b is active (term 8). Note: a failed to demote (stuck)") {
		t.Errorf("got %+v", p)
	}
}

func TestWaitsNameWhatTheNodesSay(t *testing.T) {
	s := serving()
	s.Term.Frozen, s.Members[0].Waiting = true, "staying frozen until its watchdog can start"
	if p := resumed(s); !strings.Contains(p.waiting, "its watchdog") {
		t.Errorf("resume: %+v", p)
	}
	s = serving()
	s.Term.End("it went silent")
	s.Control.State = record.Stopped
	b := &s.Members[1]
	b.CanFence, b.Obstacle, b.Trouble = true, record.BackingOff, "trigger_fence failed for a: no power switch"
	if p := (wish{state: record.Stopped}).judge(s); !strings.Contains(p.waiting, "no power switch") || !strings.Contains(p.waiting, "`baton fence a --confirm`") {
		t.Errorf("set stopped: %+v", p)
	}
}

func TestCallerThatLeavesIsNoTimeout(t *testing.T) {
	t.Parallel()
	g := newStage(t).group(t, nil)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	g.OnProgress = func(Progress) { cancel() }
	if _, err := g.Do(ctx, Switchover{}); err == nil || strings.Contains(err.Error(), "--timeout") {
		t.Errorf("got %v", err)
	}
}
