// Package sim runs the real core on model hosts, a model network and a model
// etcd, in virtual time. A run depends on nothing but its seed.
//
// Every check judges by the model world: which kernel has the address, which
// service is running, what etcd holds. None asks a core what it believes.
package sim

import (
	"fmt"
	"math/rand/v2"
	"time"

	"baton/internal/core"
)

const (
	ms       = time.Millisecond
	never    = core.Never
	maxNodes = 8
)

// world is one run. Its time is the true time, which no node can read.
type world struct {
	now    time.Duration
	random rand.PCG
	queue  queue
	hosts  []*host
	etcd   etcd
	spare  []*packet
	// aimed are faults that wait for a write or a hook to begin.
	aimed     []step
	lastFault time.Duration // of a random schedule
	audit     audit
	operator  operator
	operated  bool // a random schedule has commands and policies

	tracing  bool
	timeline []Entry
	broken   *Violation
}

func newWorld(seed uint64, tracing bool) *world {
	w := &world{tracing: tracing, queue: make(queue, 0, 64)}
	w.random.Seed(seed, seed*0x9e3779b97f4a7c15+1)
	w.etcd.open(w)
	return w
}

func (w *world) intn(n int) int { return int((w.random.Uint64() >> 32) * uint64(n) >> 32) }

func (w *world) oneIn(n int) bool { return w.intn(n) == 0 }

func (w *world) between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.random.Uint64()%uint64(most-least+1))
}

func pick[T any](w *world, choices ...T) T { return choices[w.intn(len(choices))] }

// action is something that happens at a moment.
type action interface{ happen() }

type do func()

func (f do) happen() { f() }

func (w *world) schedule(at time.Duration, a action) {
	w.queue.push(queued{at: max(at, w.now), tie: w.random.Uint64(), action: a})
}

func (w *world) after(d time.Duration, f do) { w.schedule(w.now+d, f) }

// runUntil stops early when a check fails.
func (w *world) runUntil(end time.Duration) {
	defer func() {
		if p := recover(); p != nil {
			w.violate(Panic, fmt.Sprint(p))
		}
	}()
	for w.broken == nil && len(w.queue) > 0 && w.queue[0].at <= end {
		next := w.queue.pop()
		w.now = next.at
		next.action.happen()
	}
	if w.broken == nil {
		w.now = end
	}
}

// timer is cheap to put off, which deadlines are at every heartbeat: it stays
// queued for the earlier time and queues itself again then.
type timer struct {
	w           *world
	due, queued time.Duration
	ring        func()
}

func (w *world) newTimer(ring func()) *timer {
	return &timer{w: w, due: never, queued: never, ring: ring}
}

func (t *timer) set(due time.Duration) {
	if t.due = max(due, t.w.now); t.due < t.queued {
		t.queued = t.due
		t.w.schedule(t.due, t)
	}
}

func (t *timer) stop() { t.due = never }

func (t *timer) happen() {
	if t.queued != t.w.now {
		return // it was brought forward
	}
	if t.queued = never; t.due > t.w.now {
		t.set(t.due)
		return
	}
	t.due = never
	t.ring()
}

type queued struct {
	at     time.Duration
	tie    uint64 // random, so that nodes do not always step in the same order
	action action
}

func (a *queued) before(b *queued) bool { return a.at < b.at || a.at == b.at && a.tie < b.tie }

// queue is a binary heap. container/heap would allocate for every entry.
type queue []queued

func (q *queue) push(e queued) {
	*q = append(*q, e)
	h, i := *q, len(*q)-1
	for ; i > 0 && e.before(&h[(i-1)/2]); i = (i - 1) / 2 {
		h[i] = h[(i-1)/2]
	}
	h[i] = e
}

func (q *queue) pop() queued {
	h, n := *q, len(*q)-1
	first, last, i := h[0], h[n], 0
	for child := 1; child < n; i, child = child, 2*child+1 {
		if child+1 < n && h[child+1].before(&h[child]) {
			child++
		}
		if !h[child].before(&last) {
			break
		}
		h[i] = h[child]
	}
	h[i], *q = last, h[:n]
	return first
}
