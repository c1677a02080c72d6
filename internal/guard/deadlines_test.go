package guard

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"baton/hooks"
	"baton/internal/core"
	"baton/internal/sys/clock"
)

// extendInMemory moves the deadline to soon by message, and from there to until by the shared memory alone.
func (a *active) extendInMemory(soon, until core.Time) {
	a.link.mu.Lock()
	a.link.pinged = time.Now()
	a.link.mu.Unlock()
	a.SetDeadline(core.SetDeadline{Term: 1, Until: soon})
	a.SetDeadline(core.SetDeadline{Term: 1, Until: until})
	if got := core.Time(a.link.deadlines.slot(a.state.Slot).Load()); got != until {
		a.t.Fatalf("the shared memory shows %v, want %v", got, until)
	}
}

func TestGuardGoesByTheExtensionOnTheSharedDeadlines(t *testing.T) {
	t.Parallel()
	a := promote(t, 0)
	until := clock.Now() + 4*time.Second
	a.extendInMemory(until-time.Second, until)
	if a.awaitDemotion(); clock.Now() < until {
		t.Errorf("demoted %v before the extended deadline", until-clock.Now())
	}
}

// The guard's alarm may ring for the old deadline while the message is on its way.
func TestMessageLeavesTheLastExtensionOnTheSharedDeadlines(t *testing.T) {
	t.Parallel()
	a := promote(t, 0)
	until := clock.Now() + time.Hour
	a.extendInMemory(until-time.Minute, until)
	a.SetDeadline(core.SetDeadline{Term: 1, Until: until + time.Minute, Confirm: 1})
	if got := core.Time(a.link.deadlines.slot(a.state.Slot).Load()); got < until {
		t.Errorf("the shared memory went back from %v to %v", until, got)
	}
}

func TestExtensionOnTheSharedDeadlinesYieldsToAnEarlierDeadline(t *testing.T) {
	t.Parallel()
	for name, term := range map[string]uint64{"a shorter deadline": 1, "the next term": 2} {
		t.Run(name, func(t *testing.T) {
			a := promote(t, 0)
			a.extendInMemory(clock.Now()+time.Hour/2, clock.Now()+time.Hour)
			a.SetDeadline(core.SetDeadline{Term: term, Until: clock.Now()})
			a.awaitDemotion()
		})
	}
}

func TestLateExtensionIsNotLeftOnTheSharedDeadlines(t *testing.T) {
	t.Parallel()
	a := promote(t, 0)
	a.SetDeadline(core.SetDeadline{Term: 1, Until: clock.Now()})
	a.SetDeadline(core.SetDeadline{Term: 1, Until: clock.Now() + time.Hour})
	if got := core.Time(a.link.deadlines.slot(a.state.Slot).Load()); got > clock.Now() {
		t.Errorf("the shared memory shows %v, which a guard that has tripped would never look at", got)
	}
}

func TestHooksDoNotInheritTheSharedDeadlines(t *testing.T) {
	t.Parallel()
	a := promote(t, 0)
	a.run(Job{ID: 2, Hook: core.BecomeClustered, Command: hooks.Command{Shell: "ls -l /proc/self/fd/ >descriptors"}})
	list, err := os.ReadFile(filepath.Join(a.spec.Dir, "descriptors"))
	if err != nil || !strings.Contains(string(list), "descriptors") || strings.Contains(string(list), "memfd") {
		t.Errorf("a hook's descriptors: %v\n%s", err, list)
	}
}
