package main

import (
	"fmt"
	"os/exec"
	"runtime"
	"sync"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func init() { register(benchCase{name: "soak", order: 1000, company: soakers, run: soak}) }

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
		s.busy.hold(t)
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

// busyLoop ends by itself if the benchmark is killed.
const busyLoop = `while kill -0 $PPID; do i=0; while [ $((i += 1)) -lt 100000 ]; do :; done; done`

// busyLoops keeps one loop running for each core, while any soak needs that.
type busyLoops struct {
	mu    sync.Mutex
	users int
	loops []*exec.Cmd
}

// hold keeps the cores busy until t ends.
func (b *busyLoops) hold(t harness.T) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.users++; b.users == 1 {
		for range runtime.NumCPU() {
			loop := exec.Command("/bin/sh", "-c", busyLoop)
			if err := loop.Start(); err != nil {
				t.Errorf("cannot start a busy loop: %v", err)
				break
			}
			b.loops = append(b.loops, loop)
		}
	}
	t.Cleanup(b.release)
}

func (b *busyLoops) release() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.users--; b.users > 0 {
		return
	}
	for _, loop := range b.loops {
		_ = loop.Process.Kill() // it can only have ended already
		_ = loop.Wait()
	}
	b.loops = nil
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
