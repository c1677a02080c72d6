package guard

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"baton/hooks"
	"baton/internal/core"
	"baton/internal/sys/clock"
)

// active is a service that a real guard process has promoted. The test plays its supervisor.
type active struct {
	*Handle
	t       *testing.T
	spec    ServiceSpec
	done    chan core.HookDone
	tripped chan struct{}
	leave   func()
}

func promote(t *testing.T, callbackTimeout time.Duration) *active {
	dir, log := t.TempDir(), slog.New(slog.DiscardHandler)
	lock, err := os.Create(filepath.Join(dir, "lock"))
	if err != nil {
		t.Fatal(err)
	}
	link, err := Start(log)
	if err != nil {
		t.Fatal(err)
	}
	a := &active{t: t, done: make(chan core.HookDone, 1), tripped: make(chan struct{}), spec: ServiceSpec{
		Instance: 1, Files: Files(lock.Name()), Dir: dir, Environ: os.Environ(),
		Demote: hooks.Command{Shell: "echo >>demotions"}, CallbackTimeout: callbackTimeout,
	}}
	trip := sync.OnceFunc(func() { close(a.tripped) })
	a.Handle = link.Adopt(a.spec, core.Inherited{}, lock, log, func(event core.Event) {
		switch event := event.(type) {
		case core.HookDone:
			a.done <- event
		case core.GuardTripped:
			trip()
		}
	})
	a.leave = sync.OnceFunc(func() { a.Close(); link.Close(); lock.Close() })
	t.Cleanup(a.leave)
	a.SetDeadline(core.SetDeadline{Term: 1, Until: clock.Now() + time.Hour})
	a.run(Job{ID: 1, Hook: core.BecomeActive})
	return a
}

func (a *active) run(job Job) {
	a.Run(job)
	select {
	case done := <-a.done:
		if !done.OK {
			a.t.Fatalf("%s failed: %s", job.Hook, done.Detail)
		}
	case <-time.After(time.Minute):
		a.t.Fatalf("no answer to %s", job.Hook)
	}
}

func (a *active) demotions() int {
	text, _ := os.ReadFile(filepath.Join(a.spec.Dir, "demotions")) // absent until the first
	return strings.Count(string(text), "\n")
}

func (a *active) awaitDemotion() {
	for deadline := time.Now().Add(time.Minute); a.demotions() == 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			a.t.Fatal("the guard did not demote the service")
		}
	}
}

func TestPanickingSupervisorThatSaysGoodbyeIsDemoted(t *testing.T) {
	t.Parallel()
	a := promote(t, 0)
	if a.leave(); a.demotions() != 1 {
		t.Errorf("%d demotions, want 1", a.demotions())
	}
}

func TestDemotionBesideAFrozenCallbackIsRunAgain(t *testing.T) {
	t.Parallel()
	for callbackTimeout, want := range map[time.Duration]int{0: 1, time.Hour: 2} {
		a := promote(t, callbackTimeout)
		a.SetDeadline(core.SetDeadline{Term: 1, Until: clock.Now()})
		a.awaitDemotion()
		if a.run(Job{ID: 2, Hook: core.BecomeStandby, Command: a.spec.Demote}); a.demotions() != want {
			t.Errorf("with a callback timeout of %v: %d demotions, want %d", callbackTimeout, a.demotions(), want)
		}
	}
}

func TestSupervisorFrozenInItsDemotionCallbackGetsTheShellHook(t *testing.T) {
	t.Parallel()
	a := promote(t, time.Millisecond)
	a.Demoting()
	a.awaitDemotion()
}

func TestReplacementKnowsOfARunningDemotionCallback(t *testing.T) {
	t.Parallel()
	a := promote(t, time.Hour)
	a.Demoting()
	a.link.mu.Lock()
	first := a.link.child
	a.link.mu.Unlock()
	first.kill()
	<-first.ended
	a.SetDeadline(core.SetDeadline{Term: 1, Until: clock.Now()})
	select {
	case <-a.tripped:
	case <-time.After(time.Minute):
		t.Fatal("the replacement did not see the deadline pass")
	}
	time.Sleep(5 * core.GuardHeadStart) // after which it would demote unasked
	if a.run(Job{ID: 2, Hook: core.BecomeStandby, Command: a.spec.Demote}); a.demotions() != 1 {
		t.Errorf("%d demotions, want only the one after the callback", a.demotions())
	}
}
