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
func (g *startLimiter) enter(t *ticket, gather bool) {
	if gather {
		t.after = time.Now().Add(gatherFor)
		time.AfterFunc(gatherFor, g.admit)
	}
	g.mu.Lock()
	at, _ := slices.BinarySearchFunc(g.waiting, t, func(a, b *ticket) int { return cmp.Or(cmp.Compare(a.order, b.order), cmp.Compare(a.name, b.name)) })
	g.waiting = slices.Insert(g.waiting, at, t)
	g.mu.Unlock()
	g.admit()
}

// leave gives up t's place, in the queue or among the running.
func (g *startLimiter) leave(t *ticket) {
	g.mu.Lock()
	if g.waiting = slices.DeleteFunc(g.waiting, func(other *ticket) bool { return other == t }); t.started {
		g.running--
	}
	g.mu.Unlock()
	g.admit()
}

func (g *startLimiter) admit() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for len(g.waiting) > 0 {
		t := g.waiting[0]
		if g.running >= t.limit || time.Now().Before(t.after) {
			return
		}
		g.waiting, g.running, t.started = g.waiting[1:], g.running+1, true
		go t.start()
	}
}
