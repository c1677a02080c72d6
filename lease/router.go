package lease

import (
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// callKind keeps apart calls whose usual round trips differ.
type callKind int

const (
	readCall  callKind = iota
	writeCall          // waits for disks
	localCall          // may be answered without a majority, so says nothing of the fastest endpoint
	callKinds
)

// router remembers which endpoint answered first, and how long answers take.
type router struct {
	// budget caps the copies sent for slowness, lest they bury an etcd that is slow from load.
	budget *rate.Limiter

	mu         sync.Mutex
	preferred  *endpoint
	usual      [callKinds]time.Duration
	lastWrite  time.Time
	lastAnswer time.Time // that took a majority
	lastRace   time.Time
}

func newRouter() *router { return &router{budget: rate.NewLimiter(1000, 500), lastRace: time.Now()} }

// plan orders the endpoints, best first, and says how long the first has to itself.
func (r *router) plan(endpoints []*endpoint, kind callKind) ([]*endpoint, time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	order := make([]*endpoint, 0, len(endpoints))
	var down []*endpoint
	for _, e := range endpoints {
		switch {
		case !e.responsive():
			down = append(down, e)
		case e == r.preferred:
			order = slices.Insert(order, 0, e)
		default:
			order = append(order, e)
		}
	}
	if time.Since(r.lastWrite) > raceEvery {
		// Writes are rare. A slow spell long ago must not delay the next failover's hedge.
		r.usual[writeCall] = min(r.usual[writeCall], r.usual[readCall])
	}
	delay := min(max(3*r.usual[kind], minHedgeDelay), resendEvery)
	if len(order) == 0 {
		delay = 0
	} else if kind == readCall && time.Since(r.lastRace) > raceEvery {
		delay, r.lastRace = 0, time.Now()
	}
	return append(order, down...), delay
}

func (r *router) answered(e *endpoint, kind callKind, took time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if kind != localCall {
		r.preferred, r.lastAnswer = e, time.Now()
	}
	if kind == writeCall {
		r.lastWrite = time.Now()
	}
	// One slow answer, as after an election, must not delay the next hedges much.
	took = min(took, 2*max(r.usual[kind], minHedgeDelay))
	r.usual[kind] += (took - r.usual[kind]) / 4
}

func (c admin) AnsweredWithin(span time.Duration) bool {
	c.router.mu.Lock()
	defer c.router.mu.Unlock()
	return time.Since(c.router.lastAnswer) < span
}
