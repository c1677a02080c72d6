package pool

import (
	"fmt"
	"sync"
	"time"
)

const (
	// diskPatience is how long a call that touches a disk is waited for.
	diskPatience = 5 * time.Second
	// headStart is how long a call has to itself, so that on a healthy disk they run one after another.
	headStart = 20 * time.Millisecond
	// maxStuck bounds the threads that a hung disk can take.
	maxStuck = 64
)

var errNoAnswer = fmt.Errorf("a disk has not answered for %v; check the mounts, then send SIGHUP", diskPatience)

// diskCalls runs calls that a hung disk can block for ever, and that nothing can
// interrupt. One that hangs holds up no other, and is not made again until it has returned.
type diskCalls struct {
	mu      sync.Mutex
	running map[string]bool
}

// answer is a call's result, if it came in time.
type answer[T any] struct {
	value T
	came  bool
}

// callEach makes one call for each of the keys, which must differ.
func callEach[T any](d *diskCalls, keys []string, call func(i int) T) []answer[T] {
	answers, late := make([]answer[T], len(keys)), map[int]<-chan T{}
	for i, key := range keys {
		if !d.begin(key) {
			continue
		}
		result := make(chan T, 1)
		go func() {
			value := call(i)
			d.end(key)
			result <- value
		}()
		wait := headStart
		if d.full() {
			wait = diskPatience // a disk that is only slow must not cost the rest their turn
		}
		answers[i] = await(result, wait)
		if !answers[i].came {
			late[i] = result
		}
	}
	deadline := time.Now().Add(diskPatience)
	for i, result := range late {
		answers[i] = await(result, time.Until(deadline))
	}
	return answers
}

func await[T any](result <-chan T, wait time.Duration) answer[T] {
	select {
	case value := <-result:
		return answer[T]{value, true}
	case <-time.After(wait):
	}
	if len(result) > 0 {
		return answer[T]{<-result, true}
	}
	return answer[T]{}
}

func (d *diskCalls) begin(key string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.running[key] || len(d.running) >= maxStuck {
		return false
	}
	if d.running == nil {
		d.running = map[string]bool{}
	}
	d.running[key] = true
	return true
}

func (d *diskCalls) end(key string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.running, key)
}

func (d *diskCalls) full() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.running) >= maxStuck
}
