package daemon

import (
	"cmp"
	"slices"
	"sync"
	"time"
)

// gatherFor is how long a start waits for others that should go before it. The
// terms of one dead host end up to a heartbeat apart.
const gatherFor = 500 * time.Millisecond

// startLimiter lets a few of a process's become_active hooks run at a time, lowest
// start_order first. No other hook passes through it, so a demotion never queues.
type startLimiter struct {
	mu      sync.Mutex
	waiting []*ticket // sorted
	running int
}

type ticket struct {
	order   int
	name    string
	limit   int
	after   time.Time
	start   func()
	started bool
}

// enter queues t. With gather, it leaves time for tickets that go before it to arrive.
func (l *startLimiter) enter(t *ticket, gather bool) {
	if gather {
		t.after = time.Now().Add(gatherFor)
		time.AfterFunc(gatherFor, l.admit)
	}
	l.mu.Lock()
	at, _ := slices.BinarySearchFunc(l.waiting, t, func(a, b *ticket) int { return cmp.Or(cmp.Compare(a.order, b.order), cmp.Compare(a.name, b.name)) })
	l.waiting = slices.Insert(l.waiting, at, t)
	l.mu.Unlock()
	l.admit()
}

// leave gives up t's place, in the queue or among the running.
func (l *startLimiter) leave(t *ticket) {
	l.mu.Lock()
	if l.waiting = slices.DeleteFunc(l.waiting, func(other *ticket) bool { return other == t }); t.started {
		l.running--
	}
	l.mu.Unlock()
	l.admit()
}

func (l *startLimiter) admit() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.waiting) > 0 {
		t := l.waiting[0]
		if l.running >= t.limit || time.Now().Before(t.after) {
			return
		}
		l.waiting, l.running, t.started = l.waiting[1:], l.running+1, true
		go t.start()
	}
}
