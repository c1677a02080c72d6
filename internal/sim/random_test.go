package sim

import (
	"flag"
	"runtime/debug"
	"testing"
)

var (
	schedules = flag.Uint64("schedules", 15000, "how many random schedules to run")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first")
	enough    = flag.Int("failures", 1, "stop after this many; only the first prints its timeline")
)

func TestRandomSchedules(t *testing.T) {
	t.Parallel()
	defer debug.SetGCPercent(debug.SetGCPercent(800)) // next to nothing outlives a schedule
	failed, excused := 0, 0
	for seed := *firstSeed; seed < *firstSeed+*schedules && failed < *enough; seed++ {
		r := Random(seed, false)
		if r.Excused {
			excused++
		}
		if r.Violation == nil {
			continue
		}
		if failed++; failed == 1 {
			t.Logf("baton simulate --seed %d\n%v", seed, Random(seed, true))
		}
		t.Errorf("seed %d: %v", seed, r.Violation)
	}
	t.Logf("%d schedules ran into a documented limit", excused)
}

func TestASeedRepeatsExactly(t *testing.T) {
	t.Parallel()
	for seed := range uint64(100) {
		first, second, quiet := Random(seed, true), Random(seed, true), Random(seed, false)
		if first.String() != second.String() || first.Excused != quiet.Excused || len(quiet.Timeline) > 0 {
			t.Fatalf("seed %d ran differently:\n%v\n%v", seed, first, second)
		}
	}
}

func BenchmarkSchedule(b *testing.B) {
	b.ReportAllocs()
	for seed := uint64(1); b.Loop(); seed++ {
		Random(seed, false)
	}
}
