package follow

import (
	"errors"
	"testing"
	"time"

	"baton/internal/record"
	"baton/lease"
)

func served(node string, term uint64) *record.Snapshot {
	return &record.Snapshot{
		Lock: record.Lock{Node: node, Rev: 1, Leased: true}, TermRev: 1,
		Term: &record.Term{Number: term, Holder: record.Peer{Node: node}, State: record.Held, Serving: true},
	}
}

func TestTermNeverGoesBack(t *testing.T) {
	ended := served("a", 7)
	ended.Term.End("it crashed")
	v := &View{}
	for i, step := range []struct {
		read    *record.Snapshot
		failure error
		node    string
		term    uint64
		stale   error
	}{
		{&record.Snapshot{}, nil, "", 0, nil},
		{served("a", 7), nil, "a", 7, nil},
		{nil, lease.ErrUnreachable, "a", 7, lease.ErrUnreachable},
		{&record.Snapshot{}, nil, "a", 7, ErrWentBack},
		{served("b", 6), nil, "a", 7, ErrWentBack},
		{ended, nil, "", 7, nil},
		{served("a", 7), nil, "", 7, ErrWentBack},
		{served("b", 8), nil, "b", 8, nil},
	} {
		if v = v.after(step.read, step.failure); v.Node != step.node || v.Term != step.term || !errors.Is(v.Err, step.stale) {
			t.Errorf("step %d: got %q, %d, %v; want %+v", i, v.Node, v.Term, v.Err, step)
		}
	}
}

func TestHolderIsDoubtedUntilItOutlivesItsLease(t *testing.T) {
	view := func(term, raftTerm uint64, later time.Duration) *View {
		v := new(View).after(served("a", term), nil)
		v.Records.RaftTerm, v.asked = raftTerm, time.Now().Add(later)
		return v
	}
	var p probation
	if first := p.passed(view(7, 1, 0)); first || p.passed(view(7, 1, 0)) {
		t.Error("the holder was believed at once")
	}
	if !p.passed(view(7, 1, time.Hour)) {
		t.Error("a holder that outlived its lease is still doubted")
	}
	if p.until = time.Now().Add(-time.Hour); p.passed(view(7, 2, 0)) {
		t.Error("the holder was believed although an election had renewed its lease")
	}
	if !p.passed(view(8, 2, 0)) {
		t.Error("a later term is doubted")
	}
}
