package bounded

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

// ErrDisk means that a disk was waited for in vain.
var ErrDisk = errors.New("a file system does not answer; look for a hung mount or disk")

var diskCalls = struct {
	sync.Mutex
	running map[string][]*Pending[error] // by key, oldest first
	count   int
}{running: map[string][]*Pending[error]{}}

// OnDisk runs f, which touches files, and gives up on it when ctx ends. Calls
// with the same key take turns, so that a hung disk does not collect threads.
// Unlike in a Lane they keep no order: see retryStuck.
// What f writes may be read only after a nil error.
func OnDisk(ctx context.Context, key string, f func() error) error {
	for {
		call, ours := startOrFindOnDisk(key, f)
		var retry <-chan time.Time
		if !ours {
			retry = time.After(retryStuck / 10)
		}
		select {
		case <-call.done:
			if ours {
				return call.value
			}
		case <-retry:
		case <-ctx.Done():
			return ErrDisk
		}
	}
}

// startOrFindOnDisk starts f, or returns the call that is in its way.
func startOrFindOnDisk(key string, f func() error) (call *Pending[error], started bool) {
	diskCalls.Lock()
	defer diskCalls.Unlock()
	running := diskCalls.running[key]
	if n := len(running); n > 0 && (diskCalls.count >= maxStuck || time.Since(running[n-1].began) < retryStuck<<(n-1)) {
		return running[n-1], false
	}
	call = Start(func() error {
		err := f()
		diskCalls.Lock() // after which call is set
		defer diskCalls.Unlock()
		diskCalls.running[key] = slices.DeleteFunc(diskCalls.running[key], func(c *Pending[error]) bool { return c == call })
		diskCalls.count--
		if len(diskCalls.running[key]) == 0 {
			delete(diskCalls.running, key)
		}
		return err
	})
	diskCalls.running[key] = append(running, call)
	diskCalls.count++
	return call, true
}
