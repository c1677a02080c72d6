package control

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"baton/internal/record"
)

// brief is a Timeout for a request that nobody carries out.
const brief = 50 * time.Millisecond

func TestSwitchoverReportsProgressAndThenTheNewTerm(t *testing.T) {
	g := newStage(t).group(t, nil)
	wantDone(t, g, Switchover{To: "a"}, "a is already active (term 7)")
	var told []Progress
	g.OnProgress = func(p Progress) { told = append(told, p); handOver(t, g) }
	wantDone(t, g, Switchover{}, "b is active (term 8)")
	if !slices.Equal(told, []Progress{{"a is demoting, to hand over to b"}}) {
		t.Errorf("the progress was %v", told)
	}
}

func TestSwitchoverIsWithdrawnAfterATimeoutOrWhenItsCallerGoes(t *testing.T) {
	g := newStage(t).group(t, nil)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	g.OnProgress = func(Progress) { cancel() }
	if _, err := g.Do(ctx, Switchover{}); err == nil || read(t, g).Term.Move.To != "" {
		t.Errorf("got %v, and the move %+v", err, read(t, g).Term.Move)
	}
	g.Timeout = brief
	wantError(t, g, Switchover{}, TimedOut, "gave up waiting", "hand over to b", "is withdrawn")
	if move := read(t, g).Term.Move; move.To != "" {
		t.Errorf("the move stands: %+v", move)
	}
}

func TestFailedMoveSaysWhyAndWhereTheRoleIs(t *testing.T) {
	m, s := move{to: "b", term: 7}, serving()
	if p := m.judge(s); p.failed == nil || !strings.Contains(p.failed.Error(), "withdrawn. a is active (term 7)") {
		t.Errorf("a withdrawn move: %+v", p)
	}
	s.Term.Number, s.Term.Holder = 8, s.Members[1].Peer
	s.Term.Release("become_active failed: no disk")
	if p := m.judge(s); p.waiting == "" {
		t.Errorf("while the role goes back: %+v", p)
	}
	s = serving()
	s.Term.Number = 9
	if p := m.judge(s); p.failed == nil || !strings.Contains(p.failed.Error(), "no disk. a is active (term 9)") {
		t.Errorf("once it is back: %+v", p)
	}
	m.ended, s.Term.InSync, s.Term.Story.Began = "", []string{"a"}, "b's term 8 released: become_active failed: no disk"
	if p := m.judge(s); p.failed == nil || !strings.Contains(p.failed.Error(), "no disk. a is active (term 9)") {
		t.Errorf("if the target's term was never seen: %+v", p)
	}
}

func TestMoveWarnsOfFailback(t *testing.T) {
	m, s := move{to: "a", term: 6}, serving()
	s.Members[0].Failback, s.Members[1].Priority = record.Failback{On: true, After: time.Minute}, 1
	if p := m.judge(s); !strings.Contains(p.done, "b has a higher priority") {
		t.Errorf("got %+v", p)
	}
}

func TestMaintenanceStandsAfterATimeoutAndEndsWithTheHandover(t *testing.T) {
	g := newStage(t).group(t, nil)
	g.Timeout = brief
	wantError(t, g, Maintenance{Node: "a", On: true}, TimedOut, "a is to hand over", "the request stands")
	if !read(t, g).Control.Drains("a") {
		t.Error("the request is gone")
	}
	handOver(t, g)
	wantDone(t, g, Maintenance{Node: "a", On: true}, "a is in maintenance. b is active (term 8)")
	wantDone(t, g, Maintenance{Node: "a"}, "a is out of maintenance. The role stays on b.")
}

func TestStateStandsAfterATimeoutUnlessItFreezes(t *testing.T) {
	g := newStage(t).group(t, nil)
	g.Timeout = brief
	wantError(t, g, SetState{record.Stopped}, TimedOut, "a is demoting", "the request stands")
	wantError(t, g, SetState{record.Ignored}, TimedOut, "a has yet to freeze", "is withdrawn")
	if state := read(t, g).State(); state != record.Stopped {
		t.Errorf("the state is %s, not what it was before", state)
	}
	wantDone(t, g, SetState{record.Started}, "a is active")
}

func TestDisabledClearsTheErrorState(t *testing.T) {
	g := newStage(t).group(t, func(s *snapshot) { s.Term.Release(""); s.Term.Error = "no disk" })
	wantDone(t, g, SetState{record.Disabled}, "the service is disabled. Nobody is active")
}

func TestPauseIsDoneOnlyOnceTheHolderHasFrozen(t *testing.T) {
	st := newStage(t)
	g := st.group(t, nil)
	g.Timeout = brief
	wantError(t, g, Pause{}, TimedOut, "a has yet to freeze", "is withdrawn. a is active")
	if read(t, g).Control.Paused {
		t.Error("the pause stands")
	}
	g = st.group(t, func(s *snapshot) { s.Term.Frozen, s.Members[0].Frozen = true, true })
	g.Timeout = brief
	wantDone(t, g, Pause{}, "a keeps the role (term 7)")
	wantError(t, g, Resume{}, TimedOut, "a has yet to thaw", "the request stands")
}

func TestFailedPauseLeavesAnEarlierRequestStanding(t *testing.T) {
	g := newStage(t).group(t, func(s *snapshot) { s.Control.Paused, s.Members[0].CannotFreeze = true, "no space left" })
	wantError(t, g, Pause{}, Failed, "a cannot freeze its term: no space left", "it stands", "`baton resume`")
	wantError(t, g, SetState{record.Ignored}, Failed, "no space left", "is withdrawn, but an earlier one")
	if control := read(t, g).Control; !control.Paused || control.State == record.Ignored {
		t.Errorf("got %+v, want only the pause", control)
	}
}

func TestWithNoTimeoutARequestIsOnlyRecorded(t *testing.T) {
	g := newStage(t).group(t, nil)
	g.Timeout = 0
	if got, err := g.Do(t.Context(), Pause{}); err != nil || !got.Pending || !read(t, g).Control.Paused {
		t.Errorf("got %+v, %v", got, err)
	}
	wantDone(t, g, Resume{}, "the group is resumed. a is active")
}

func TestFenceEndsADeadHoldersTermOnceConfirmed(t *testing.T) {
	g := newStage(t).group(t, func(s *snapshot) { s.Members = s.Members[1:] })
	wantError(t, g, Fence{Node: "a"}, Unconfirmed, "add --confirm")
	wantDone(t, g, Fence{Node: "b", Confirm: true}, "nothing was changed")
	if !read(t, g).Term.IsHeld() {
		t.Fatal("the term has ended already")
	}
	wantDone(t, g, Fence{Node: "a", Confirm: true}, "a is recorded as stopped")
	if s := read(t, g); s.Term.IsHeld() || s.Term.Suspect("a") != nil {
		t.Errorf("a is not cleared: %+v", s.Term)
	}
}

func TestFenceDoesNotCoverALaterTerm(t *testing.T) {
	g := newStage(t).group(t, func(s *snapshot) { s.Term.Holder = s.Members[1].Peer })
	first := read(t, g)
	handOver(t, g)
	if _, err := (Fence{Node: "b", Confirm: true}).run(t.Context(), g, first); err == nil || !strings.Contains(err.Error(), "b has just begun term 8") {
		t.Errorf("got %v", err)
	}
}

func TestRemoveForgetsANodeAndThenTheService(t *testing.T) {
	st := newStage(t)
	wantDone(t, st.group(t, func(s *snapshot) { s.Members = s.Members[:1] }), RemoveNode{"b"}, "the active node drops it")
	g := st.group(t, func(s *snapshot) { dead(s); s.Term.Release("stopped"); s.Term.InSync = []string{"a", "b"} })
	wantDone(t, g, RemoveNode{"b"}, "b is removed")
	if nodes := knownNodes(read(t, g)); slices.Contains(nodes, "b") {
		t.Errorf("the nodes are still %v", nodes)
	}
	wantDone(t, g, RemoveService{}, "service db2 is removed")
	if s := read(t, g); hasRecords(s) {
		t.Errorf("%+v is left", s)
	}
}
