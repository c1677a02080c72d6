package folder

import (
	"fmt"
	"sync/atomic"
	"time"

	"baton/internal/sys/bounded"
)

const (
	// diskPatience is how long a call that touches a disk is waited for.
	diskPatience = 5 * time.Second
	// headStart is how long a call has to itself, so that on a healthy disk they run one after another.
	headStart = 20 * time.Millisecond
	// These bound the threads that a hung disk can take: in one callEach, and in the process.
	maxStuck, maxStuckInAll = 64, 512
)

var errNoAnswer = fmt.Errorf("a disk has not answered for %v; check the mounts, then send SIGHUP", diskPatience)

var diskCalls atomic.Int32

// answer is a call's result, if it came in time.
type answer[T any] struct {
	value T
	came  bool
}

// callEach makes calls that a hung disk can block for ever, and that nothing can interrupt.
// One that hangs is left behind, and holds up no other.
func callEach[T any](count int, call func(i int) T) []answer[T] {
	answers, late := make([]answer[T], count), map[int]*bounded.Pending[answer[T]]{}
	var running atomic.Int32
	for i := 0; i < count && running.Load() < maxStuck && diskCalls.Load() < maxStuckInAll; i++ {
		wait := headStart
		if running.Add(1) == maxStuck {
			wait = diskPatience // a disk that is only slow must not cost the rest their turn
		}
		diskCalls.Add(1)
		result := bounded.Start(func() answer[T] {
			defer diskCalls.Add(-1)
			defer running.Add(-1)
			return answer[T]{call(i), true}
		})
		answers[i] = result.Wait(wait, answer[T]{})
		if !answers[i].came {
			late[i] = result
		}
	}
	deadline := time.Now().Add(diskPatience)
	for i, result := range late {
		answers[i] = result.Wait(time.Until(deadline), answer[T]{})
	}
	return answers
}
