package main

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func init() { register(benchCase{name: "soak", order: 1000, run: soak}) }

// soak counts failovers that no fault called for, while every core is busy.
func soak(s *session) (found report) {
	if s.soak == 0 {
		return report{}
	}
	title := fmt.Sprintf("false failovers in %s with %d cores busy", s.soak, runtime.NumCPU())
	ok := s.try("soak", func(t harness.T) {
		ours, theirs := batonAt(300*time.Millisecond).setUp(t), keepalivedAt(100*time.Millisecond).setUp(t)
		for _, r := range []*rig{ours, theirs} {
			r.startAll()
			r.steady()
		}
		ourMark, theirMark := len(ours.History()), len(theirs.History())
		ours.busyAllCores()
		time.Sleep(s.soak)
		ourCount, theirCount := disturbances(ours.History()[ourMark:]), disturbances(theirs.History()[theirMark:])
		found.figures = []figure{
			{title: title + ", baton at `300ms`", value: fmt.Sprint(ourCount), target: "0", holds: ourCount == 0},
			{title: title + ", keepalived with adverts of 100 ms", value: fmt.Sprint(theirCount)},
		}
		if s.verbose && ourCount > 0 {
			for _, n := range ours.Nodes {
				t.Logf("the log of %s:\n%s", n, n.Log())
			}
		}
	})
	if !ok {
		return unmeasured(title)
	}
	return found
}

// busyAllCores starts loops that end with the lab.
func (r *rig) busyAllCores() {
	for range runtime.NumCPU() {
		r.Background(r.Operator, exec.Command("/bin/sh", "-c", "while :; do :; done"), filepath.Join(r.Dir, "busy.log"))
	}
}

// disturbances counts how often the address came or went, whichever is more:
// an active that lets go counts even if it wins the address back.
func disturbances(history lab.History) int {
	added := 0
	for _, e := range history {
		if e.Added {
			added++
		}
	}
	return max(added, len(history)-added)
}
