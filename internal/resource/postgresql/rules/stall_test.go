package rules

import (
	"slices"
	"strconv"
	"testing"
	"time"
)

func TestStalledCommits(t *testing.T) {
	b := func(flushed int) Senders { return Senders{{Name: "b", Streaming: true, Flushed: LSN(flushed)}} }
	onB := WaitList{"b"}
	for name, c := range map[string]struct {
		look    func(i int) Commits
		stalled bool
		want    Holdup
	}{
		"idle":          {look: func(int) Commits { return Commits{List: onB, Senders: b(9), Flushed: 9} }},
		"alone":         {look: func(i int) Commits { return Commits{Flushed: LSN(i), Writing: true} }},
		"busy":          {look: func(i int) Commits { return Commits{onB, b(i + 1), LSN(i + 9), strconv.Itoa(i), true} }},
		"a brief pause": {look: func(i int) Commits { return Commits{List: onB, Senders: b(i/3 + 1), Flushed: 99} }},

		"a lost standby, though nobody commits": {func(int) Commits { return Commits{List: onB, Flushed: 9} }, true, Holdup{For: onB}},
		"a stuck standby":                       {func(int) Commits { return Commits{List: onB, Senders: b(8), Flushed: 9} }, true, Holdup{For: onB}},
		"too few standbys": {
			func(int) Commits { return Commits{List: onB.AtLeast(2), Senders: b(9), Flushed: 9} }, true, Holdup{For: WaitList{Nobody}},
		},
		"a commit that waits for no known cause": {func(i int) Commits { return Commits{Flushed: LSN(i), Waiter: "7"} }, true, Holdup{}},
		"a hung disk":                            {func(int) Commits { return Commits{Flushed: 9, Writing: true} }, true, Holdup{Disk: true}},
	} {
		var f Flow
		var why Holdup
		var stalled bool
		for i := range 12 {
			if why, stalled = f.Look(250*time.Millisecond, c.look(i)); stalled && (!c.stalled || i < 3) {
				t.Errorf("%s: stalled at look %d", name, i)
			}
		}
		if c.stalled && (!stalled || why.Disk != c.want.Disk || !slices.Equal(why.For, c.want.For)) {
			t.Errorf("%s: got %v, %+v", name, stalled, why)
		}
		if _, stalled := f.Look(time.Second, Commits{Flushed: 100}); stalled {
			t.Errorf("%s: the stall outlasts its cause", name)
		}
	}
}

func TestWhereAServerBeganToWrite(t *testing.T) {
	promoted := History{Timeline: 3, Forks: []Fork{{Timeline: 1, At: 10}, {Timeline: 2, At: 50}}}
	if (History{Timeline: 1}).Began(30) != 30 || promoted.Began(30) != 50 || promoted.Began(70) != 70 {
		t.Error("it is the later of the last promotion and the last checkpoint")
	}
	source := Source{System: 7, History: promoted, Flushed: 99}
	if plan := Rejoin(Local{System: 7, History: History{Timeline: 1}, Timeline: 1, Replayed: 5, PutBack: true}, source); plan.Remedy != Copy {
		t.Errorf("a backup that has written WAL of its own gets %+v", plan)
	}
}

func TestFilesThatAskForLowerLimits(t *testing.T) {
	running := Limits{"max_connections": 150, "max_wal_senders": 10}
	for text, want := range map[string]bool{"150": false, "200": false, "100": true, "0x10": true, "plenty": true} {
		if got := running.Exceed(map[string]string{"max_connections": text, "max_wal_senders": "10"}); got != want {
			t.Errorf("%s: got %v", text, got)
		}
	}
}
