package core

import (
	"errors"
	"testing"
	"time"

	"baton/internal/record"
)

// The simulator has no namesakes. A witness lingers until it is dropped, and must not spin meanwhile.
func TestWitnessThatMeetsANamesakeDoesNotSpin(t *testing.T) {
	timings := record.Timings{FailoverTimeout: time.Minute, LeaseTTL: time.Minute, Grace: record.Unlimited}
	me := record.Profile{Peer: record.Peer{Node: "b", Instance: 1}, Host: 1, Timings: timings}
	records := &record.Snapshot{
		Revision: 2, TermRev: 1, Lock: record.Lock{Node: "a", Rev: 1, Leased: true},
		Term: &record.Term{
			Number: 1, State: record.Held, Holder: record.Peer{Node: "a", Instance: 3}, Timings: timings,
			Witnesses: []record.Witness{{Peer: me.Peer}},
		},
		Members: []record.Member{{Profile: record.Profile{Peer: record.Peer{Node: "b", Instance: 2}, Host: 2}, Rev: 2}},
	}
	n, events, now := New(0, Config{Profile: me}), []Event{Tick{}}, Time(0)
	for range 200 {
		if len(events) == 0 {
			now, events = max(now, n.Wake()), []Event{Tick{}}
		}
		for _, order := range n.Step(now, events[0]) {
			switch o := order.(type) {
			case Read:
				events = append(events, Reply{Request: o.Request, Snapshot: records})
			case Exit:
				if !errors.Is(o.Err, ErrDuplicate) {
					t.Fatalf("it exited with %v", o.Err)
				}
				return
			}
		}
		events = events[1:]
	}
	t.Fatalf("it is still running at %v", now)
}
