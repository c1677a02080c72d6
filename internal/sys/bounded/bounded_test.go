package bounded

import (
	"errors"
	"io"
	"testing"
	"time"
)

func TestStuckCallKeepsItsLaneAndNotItsCallers(t *testing.T) {
	var lane Lane
	release := make(chan struct{})
	if err := lane.Do(t.Context(), time.Millisecond, func() error { <-release; return nil }); !errors.Is(err, ErrNoAnswer) {
		t.Fatalf("the stuck call returned %v", err)
	}
	overtake := func() error { t.Error("a call overtook the stuck one"); return nil }
	if err := lane.Do(t.Context(), time.Millisecond, overtake); !errors.Is(err, ErrNoAnswer) {
		t.Fatalf("the call behind it returned %v", err)
	}
	close(release)
	if err := lane.Do(t.Context(), time.Minute, func() error { return io.EOF }); !errors.Is(err, io.EOF) {
		t.Errorf("once the lane was free, a call returned %v, want its own error", err)
	}
}

func TestLateCallCanBeWaitedForAgain(t *testing.T) {
	release := make(chan struct{})
	call := Start(func() string { <-release; return "answer" })
	if got := call.Wait(time.Millisecond, "late"); got != "late" {
		t.Fatalf("while it was stuck: %q", got)
	}
	close(release)
	for _, limit := range []time.Duration{time.Minute, 0} {
		if got := call.Wait(limit, "late"); got != "answer" {
			t.Errorf("with a limit of %v: %q", limit, got)
		}
	}
}
