package folder

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestCallsOnABadDisk(t *testing.T) {
	const calls = 4 * maxStuck
	for name, c := range map[string]struct {
		delay          func(i int) time.Duration
		made, answered int
	}{
		"one hangs":    {func(i int) time.Duration { return time.Duration(max(1-i, 0)) * time.Hour }, calls, calls - 1},
		"all are slow": {func(int) time.Duration { return diskPatience / 2 }, calls, calls},
		"all hang":     {func(int) time.Duration { return time.Hour }, maxStuck, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			var made atomic.Int32
			answered := 0
			for i, a := range callEach(calls, func(i int) int { made.Add(1); time.Sleep(c.delay(i)); return i }) {
				if a.came && a.value == i {
					answered++
				}
			}
			if int(made.Load()) != c.made || answered != c.answered {
				t.Errorf("%s: %d calls were made and %d answered, want %d and %d", name, made.Load(), answered, c.made, c.answered)
			}
			time.Sleep(time.Hour)
		})
	}
}
