package hooks

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

// retryStuck is the wait before a second call joins a stuck one; it doubles with each.
// A dead mount that was replaced never lets the first go, though the path works again.
const retryStuck = 5 * time.Second

// maxStuck ends such second calls, since Go dies at 10,000 threads.
const maxStuck = 1000

// ErrNoAnswer is wrapped by errors that come from waiting for a disk in vain.
var ErrNoAnswer = errors.New("a file system does not answer; look for a hung mount or disk")

// diskCall is a goroutine, and so a thread, that may be stuck in the kernel.
type diskCall struct {
	began time.Time
	done  chan struct{}
	err   error // valid once done is closed
}

var diskCalls = struct {
	sync.Mutex
	running map[string][]*diskCall // by key, oldest first
	count   int
}{running: map[string][]*diskCall{}}

// onDisk runs f, which touches files, and gives up on it when ctx ends. Calls
// with the same key take turns, so that a hung disk does not collect threads.
// What f writes may be read only after a nil error.
func onDisk(ctx context.Context, key string, f func() error) error {
	for {
		call, ours := startOrFind(key, f)
		var retry <-chan time.Time
		if !ours {
			retry = time.After(retryStuck / 10)
		}
		select {
		case <-call.done:
			if ours {
				return call.err
			}
		case <-retry:
		case <-ctx.Done():
			return ErrNoAnswer
		}
	}
}

// startOrFind starts f, or returns the call that is in its way.
func startOrFind(key string, f func() error) (call *diskCall, started bool) {
	diskCalls.Lock()
	defer diskCalls.Unlock()
	running := diskCalls.running[key]
	if n := len(running); n > 0 && (diskCalls.count >= maxStuck || time.Since(running[n-1].began) < retryStuck<<(n-1)) {
		return running[n-1], false
	}
	call = &diskCall{began: time.Now(), done: make(chan struct{})}
	diskCalls.running[key] = append(running, call)
	diskCalls.count++
	go func() {
		defer close(call.done)
		call.err = f()
		diskCalls.Lock()
		defer diskCalls.Unlock()
		diskCalls.running[key] = slices.DeleteFunc(diskCalls.running[key], func(c *diskCall) bool { return c == call })
		diskCalls.count--
		if len(diskCalls.running[key]) == 0 {
			delete(diskCalls.running, key)
		}
	}()
	return call, true
}
