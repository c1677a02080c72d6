package health

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// observe runs a monitor in virtual time beside during, and returns when each
// verdict on the active role arrived.
func observe(cfg Config, during func(*Monitor)) map[Verdict][]time.Duration {
	cfg.Interval, cfg.Deadman = cmp.Or(cfg.Interval, time.Second), 5*time.Second
	seen, began := map[Verdict][]time.Duration{}, time.Now()
	m := NewMonitor(cfg, func(r Result) { seen[r.Active.Verdict] = append(seen[r.Active.Verdict], time.Since(began)) })
	ctx, cancel := context.WithCancel(context.Background())
	go func() { during(m); cancel() }()
	m.Run(ctx)
	return seen
}

func aMinute(*Monitor) { time.Sleep(time.Minute + time.Millisecond) }

func hang(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }

func TestOneHangInFiveNeverLapses(t *testing.T) {
	for _, interval := range []time.Duration{100 * time.Millisecond, time.Second, 2 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			var n atomic.Int32
			passes := observe(Config{Interval: interval, Active: Func(func(ctx context.Context) error {
				if n.Add(1)%5 == 0 {
					return hang(ctx)
				}
				return nil
			})}, aMinute)[Pass]
			last := time.Duration(0)
			for _, at := range append(passes, time.Minute) {
				if at-last >= 5*time.Second {
					t.Errorf("interval %v: no pass from %v to %v", interval, last, at)
				}
				last = at
			}
		})
	}
}

func TestHangingStandbyNeitherPilesUpNorStarvesActive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var running atomic.Int32
		seen := observe(Config{Standby: Func(func(ctx context.Context) error {
			if running.Add(1) > 2 {
				t.Error("three checks at once")
			}
			defer running.Add(-1)
			return hang(ctx)
		})}, aMinute)
		// The standby's results leave the active role Unchecked.
		if len(seen[Pass]) != 61 || len(seen[Unchecked]) != 23 || running.Load() != 0 {
			t.Errorf("got %v, %d still running", seen, running.Load())
		}
	})
}

func TestProbeThatIgnoresItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var started atomic.Int32
		release := make(chan struct{})
		defer close(release)
		seen := observe(Config{Active: func(context.Context) Outcome { started.Add(1); <-release; return passed }}, aMinute)
		if started.Load() != 2 || len(seen[NoAnswer]) != 2 || len(seen[Pass]) != 0 {
			t.Errorf("%d started, got %v", started.Load(), seen)
		}
	})
}

func TestOvertakenPassIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var n atomic.Int32
		seen := observe(Config{Active: func(context.Context) Outcome {
			if n.Add(1) > 1 {
				return Outcome{Verdict: Fail}
			}
			time.Sleep(4 * time.Second)
			return passed
		}}, aMinute)
		if len(seen[Pass]) != 0 || seen[Fail][0] != 2500*time.Millisecond {
			t.Errorf("got %v", seen)
		}
	})
}

func TestFirstAtOnceAndKick(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seen := observe(Config{Interval: time.Hour}, func(m *Monitor) { time.Sleep(time.Second); m.Kick(); aMinute(m) })
		if !slices.Equal(seen[Pass], []time.Duration{0, time.Second}) {
			t.Errorf("got %v", seen)
		}
	})
}
