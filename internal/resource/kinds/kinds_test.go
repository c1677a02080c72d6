package kinds

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/sys/bounded"
)

// stuck is a kind that ignores its context until release is closed.
type stuck struct {
	resource.Resource
	release chan struct{}
	stops   int
}

func (s *stuck) Describe(context.Context) (config.StepTraits, []resource.Finding) {
	<-s.release
	return config.StepTraits{StopTimeout: time.Minute}, nil
}

func (s *stuck) Start(context.Context) error { <-s.release; return nil }

func (s *stuck) Stop(context.Context) error { s.stops++; return nil }

func stuckStack(t *testing.T) (*stuck, config.Config) {
	s := &stuck{release: make(chan struct{})}
	table["stuck"] = func(context.Context, config.Step, resource.Host) resource.Resource { return s }
	t.Cleanup(func() { delete(table, "stuck") })
	cfg := config.Default()
	cfg.Stack = config.Stack{{Kind: "stuck"}, {Kind: "stuck"}}
	cfg.Finish()
	return s, cfg
}

func TestStepsThatDoNotAnswerCostOneWaitAndDoNotBlameTheSettings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, cfg := stuckStack(t)
		began := time.Now()
		_, err := Resolve(t.Context(), cfg)
		if _, blamed := errors.AsType[config.Problems](err); err == nil || blamed || !strings.Contains(err.Error(), "step stuck-2: no answer") {
			t.Errorf("got %v", err)
		}
		if took := time.Since(began); took != askTimeout+overrun {
			t.Errorf("it took %v", took)
		}
		close(s.release)
		if cfg, err = Resolve(t.Context(), cfg); err != nil || cfg.Fence.Wait != 2*time.Minute {
			t.Errorf("with answers, fence.wait is %v, with %v", cfg.Fence.Wait, err)
		}
	})
}

func TestNoStopSucceedsWhileAnAbandonedStartMayAct(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, cfg := stuckStack(t)
		site, step := Site{Lane: new(bounded.Lane)}, cfg.WithTraits(make([]config.StepTraits, 3)).Stack[0]
		if site.Open(t.Context(), step).Start(t.Context()) == nil || site.Open(t.Context(), step).Stop(t.Context()) == nil || s.stops != 0 {
			t.Errorf("a call succeeded, or %d stops ran", s.stops)
		}
		close(s.release)
		if err := site.Open(t.Context(), step).Stop(t.Context()); err != nil || s.stops != 1 {
			t.Errorf("after the start has ended, %d stops gave %v", s.stops, err)
		}
	})
}

func TestAStepOfALaterReleaseIsNeverTakenForStopped(t *testing.T) {
	step := Site{}.Open(t.Context(), config.Step{Kind: "novel"})
	if err := step.Stop(t.Context()); err == nil || step.Probe(t.Context()).State != resource.Failed {
		t.Errorf("its stop gave %v", err)
	}
}

// late is a kind that can only guess until a given time.
type late struct {
	resource.Resource
	answersAt time.Time
}

func (l late) Describe(context.Context) (config.StepTraits, []resource.Finding) {
	if time.Now().Before(l.answersAt) {
		return config.StepTraits{StopTimeout: time.Minute, Guessed: true}, nil
	}
	return config.StepTraits{StopTimeout: time.Hour}, nil
}

func TestAGuessedWaitIsReplacedOnceTheStepAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, cfg := stuckStack(t)
		kind := late{answersAt: time.Now().Add(time.Minute)}
		table["stuck"] = func(context.Context, config.Step, resource.Host) resource.Resource { return kind }
		cfg, err := Resolve(t.Context(), cfg)
		if _, answered := AwaitAnswers(t.Context(), cfg, func() bool { return false }); err != nil || answered || !cfg.Stack.IsGuessed() {
			t.Fatalf("got %+v, %v and %v", cfg.Stack, err, answered)
		}
		if cfg, answered := AwaitAnswers(t.Context(), cfg, func() bool { return true }); !answered || cfg.Fence.Wait != 2*time.Hour {
			t.Errorf("fence.wait is %v", cfg.Fence.Wait)
		}
	})
}
