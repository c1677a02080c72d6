package core

import (
	"errors"
	"strconv"
	"testing"
	"time"

	"baton/internal/record"
)

func seeingRig(t *testing.T) *rig {
	r := activeRig(t, func(c *Config) { c.SeesStandbys = true }, "b", "c")
	r.want(r.inSync("a"), "no standby counts before the service has seen it keep up")
	r.post(0, StandbysSeen{Keeping: []string{"b", "c"}})
	r.await("both are in sync", func() bool { return r.inSync("a", "b", "c") })
	r.hooks = nil
	return r
}

func TestAStalledStandbyIsStruckOffAtOnceThoughItCallsItselfFit(t *testing.T) {
	r := seeingRig(t)
	r.post(0, StandbysSeen{Keeping: []string{"c"}})
	took := r.await("the hook lets b go", func() bool { return r.ran(BecomeClustered) })
	r.want(r.inSync("a", "c") && took < 100*ms, "the record first, and with no deadman")
	r.run(time.Minute)
	r.want(r.inSync("a", "c"), "b stays out")
}

func TestAnAsyncStandbyLeavesTheSet(t *testing.T) {
	r := seeingRig(t)
	r.change(func(s *record.Snapshot) { s.Member("b").Async = true })
	r.run(time.Minute)
	r.want(r.inSync("a", "c"), "b is out")
}

func TestALostModeShrinksTheSetBeforeTheHookRunsAgain(t *testing.T) {
	r := seeingRig(t)
	r.post(0, ModeLost{Why: "somebody changed it"})
	r.await("the hook runs", func() bool { return r.ran(BecomeClustered) })
	r.want(r.inSync("a"), "the standbys are struck off first")
	r.await("they are back", func() bool { return r.inSync("a", "b", "c") })
}

func TestAHookThatRanWhileTheModeWasLostVouchesForNobody(t *testing.T) {
	r := seeingRig(t)
	r.hanging[BecomeClustered] = true
	r.post(0, StandbysSeen{Keeping: []string{"c"}})
	r.await("the hook runs", func() bool { return r.ran(BecomeClustered) })
	r.post(0, ModeLost{Why: "somebody changed it"})
	r.post(0, HookDone{ID: r.hooks[0].ID, OK: true})
	r.run(time.Second)
	r.want(r.inSync("a") && len(r.hooks) == 2, "it runs again, with nobody in the set")
}

func measured(term uint64, origin string, extent int) record.Copy {
	n, _ := record.ParseNumber(strconv.Itoa(extent))
	return record.Copy{InDoubt: true, Term: term, Origin: origin, Extent: n}
}

func TestACopyInDoubtIsComparedFirst(t *testing.T) {
	own := measured(8, "x", 5)
	for name, test := range map[string]struct {
		inSync    []string
		own, b, c record.Copy
		want      record.Obstacle
	}{
		"not in doubt":              {inSync: []string{"a", "b"}, b: measured(8, "x", 6)},
		"alone in sync":             {inSync: []string{"a"}, own: own, b: measured(8, "x", 6)},
		"as far as another":         {inSync: []string{"a", "b", "c"}, own: own, b: own},
		"nobody has served":         {own: own},
		"the same, but behind":      {own: own, b: measured(8, "x", 6), want: record.Uncompared},
		"nobody to compare with":    {inSync: []string{"a", "b"}, own: own, want: record.Uncompared},
		"behind one of two":         {inSync: []string{"a", "b", "c"}, own: own, b: own, c: measured(8, "x", 6), want: record.Uncompared},
		"one of two is recovering":  {inSync: []string{"a", "b", "c"}, own: own, b: own, c: record.Copy{InDoubt: true}, want: record.Uncompared},
		"ahead of one not in sync":  {inSync: []string{"a", "b"}, own: own, c: measured(8, "x", 1), want: record.Uncompared},
		"ahead of an old measure":   {inSync: []string{"a", "b"}, own: own, b: measured(7, "x", 1), want: record.Uncompared},
		"ahead of another database": {inSync: []string{"a", "b"}, own: own, b: measured(8, "y", 1), want: record.Uncompared},
		"with an old measure":       {inSync: []string{"a", "b"}, own: measured(7, "x", 9), b: own, want: record.Uncompared},
	} {
		s := &record.Snapshot{Term: releasedBy("b"), Members: []record.Member{peer("a"), peer("b"), peer("c")}}
		s.Term.InSync, s.Members[0].Copy, s.Members[1].Copy, s.Members[2].Copy = test.inSync, test.own, test.b, test.c
		if got := Obstacle(s, &s.Members[0]); got != test.want {
			t.Errorf("%s: %q, want %q", name, got, test.want)
		}
	}
}

func TestAnOperatorMayVouchForACopyInDoubt(t *testing.T) {
	term := releasedBy("b")
	term.InSync = []string{"a", "b"}
	r := newRig(t, term)
	r.cfg.DoubtsCopy = true
	r.run(time.Minute)
	_, err := Switchover(&r.etcd, "a", false)
	r.want(!r.ran(BecomeActive) && errors.Is(err, RefusedError{record.Uncompared}), "a waits, and a plain switchover is refused")
	change, err := Switchover(&r.etcd, "a", true)
	r.want(err == nil, "a forced one is not")
	r.change(func(s *record.Snapshot) { s.Term = change.Term })
	r.await("a serves", r.serves)
}
