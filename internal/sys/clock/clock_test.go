package clock

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestInStepIsNeverLateAndSoonAligned(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		period := time.Duration(rapid.Int64Range(2, 1e10).Draw(t, "period"))
		last := time.Duration(rapid.Int64Range(0, 1e15).Draw(t, "last"))
		for range 3 {
			next := InStep(last, period)
			if gap := next - last; gap < period/2 || gap > period {
				t.Fatalf("from %d, the gap is %d", last, gap)
			}
			last = next
		}
		if last%period != 0 {
			t.Fatalf("%d is not in step", last)
		}
	})
}

func TestTimersRunInOrderOnceAndNeverEarly(t *testing.T) {
	timers, err := NewTimers()
	if err != nil {
		t.Fatal(err)
	}
	defer timers.Close()
	type run struct {
		name string
		at   time.Duration
	}
	runs := make(chan run, 10)
	timer := func(name string) *Timer { return timers.New(func() { runs <- run{name, Now()} }) }
	stopped, postponed, hastened, past := timer("stopped"), timer("postponed"), timer("hastened"), timer("past")
	var start time.Duration
	// From inside a timer, so that none can run before all are set.
	timers.New(func() {
		start = Now()
		stopped.Set(start)
		stopped.Stop()
		postponed.Set(start)
		postponed.Set(start + 40*time.Millisecond)
		hastened.Set(start + time.Hour)
		hastened.Set(start + 20*time.Millisecond)
		past.Set(-time.Hour)
	}).Set(0)
	for i, name := range []string{"past", "hastened", "postponed", "past"} {
		if i == 3 {
			past.Set(start + 60*time.Millisecond) // from outside, with the queue empty
		}
		select {
		case got := <-runs:
			if earliest := start + time.Duration(i)*20*time.Millisecond; got.name != name || got.at < earliest {
				t.Fatalf("%s ran at %v; want %s, from %v", got.name, got.at, name, earliest)
			}
		case <-time.After(time.Minute):
			t.Fatalf("%s never ran", name)
		}
	}
}
