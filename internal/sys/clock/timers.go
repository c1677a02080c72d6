package clock

import (
	"container/heap"
	"sync"
	"time"
)

// Timers runs functions at times on Now's clock, one after another, from one Alarm.
// Unlike Go's timers they count suspended time and are not rounded to milliseconds,
// and any number that are due together cost one wake-up.
type Timers struct {
	alarm *Alarm
	done  chan struct{}

	mu      sync.Mutex
	queue   timerQueue
	ringsAt time.Duration // 0 while the alarm is not set
	running bool          // run will set the alarm
	closed  bool
}

// Timer is one function's place among the Timers.
type Timer struct {
	timers *Timers
	f      func()
	at     time.Duration
	index  int // in the queue, or -1
}

// NewTimers starts the goroutine that runs the timers.
func NewTimers() (*Timers, error) {
	alarm, err := NewAlarm()
	if err != nil {
		return nil, err
	}
	ts := &Timers{alarm: alarm, done: make(chan struct{})}
	go ts.run()
	return ts, nil
}

// Close waits for a function that is running. No other runs afterwards.
func (ts *Timers) Close() {
	ts.mu.Lock()
	ts.closed, ts.queue = true, nil
	ts.alarm.Close()
	ts.mu.Unlock()
	<-ts.done
}

// New returns a timer that is not set. f must not block, because the other timers wait for it.
func (ts *Timers) New(f func()) *Timer { return &Timer{timers: ts, f: f, index: -1} }

// Set replaces the time at which the function runs, once. A time in the past runs it soon.
func (t *Timer) Set(at time.Duration) {
	ts := t.timers
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if ts.closed {
		return
	}
	if t.at = max(at, 1); t.index < 0 {
		heap.Push(&ts.queue, t)
	} else {
		heap.Fix(&ts.queue, t.index)
	}
	ts.arm()
}

// Stop unsets the timer. A run that has begun goes on.
func (t *Timer) Stop() {
	ts := t.timers
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if t.index >= 0 && !ts.closed {
		heap.Remove(&ts.queue, t.index)
	}
}

func (ts *Timers) arm() {
	if !ts.running && len(ts.queue) > 0 && ts.queue[0].at != ts.ringsAt {
		ts.ringsAt = ts.queue[0].at
		ts.alarm.Set(ts.ringsAt)
	}
}

func (ts *Timers) run() {
	defer close(ts.done)
	for ts.alarm.Wait() {
		now := Now()
		for t := ts.takeDue(now); t != nil; t = ts.takeDue(now) {
			t.f()
		}
	}
}

// takeDue returns the first timer if it is due, and else sets the alarm for it.
func (ts *Timers) takeDue(now time.Duration) *Timer {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.running = len(ts.queue) > 0 && ts.queue[0].at <= now
	if ts.running {
		return heap.Pop(&ts.queue).(*Timer)
	}
	ts.ringsAt = 0
	ts.arm()
	return nil
}

// timerQueue is a heap, earliest first.
type timerQueue []*Timer

func (q timerQueue) Len() int           { return len(q) }
func (q timerQueue) Less(i, j int) bool { return q[i].at < q[j].at }

func (q timerQueue) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].index, q[j].index = i, j
}

func (q *timerQueue) Push(x any) {
	t := x.(*Timer)
	t.index, *q = len(*q), append(*q, t)
}

func (q *timerQueue) Pop() any {
	last := len(*q) - 1
	t := (*q)[last]
	(*q)[last], *q, t.index = nil, (*q)[:last], -1
	return t
}
