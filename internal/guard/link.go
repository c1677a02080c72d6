package guard

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"baton/internal/core"
	"baton/internal/guard/rules"
	"baton/internal/record"
	"baton/internal/resource/stack"
	"baton/internal/sys/clock"
)

const (
	// A guard that leaves a ping unanswered for this long is replaced. A stopped
	// or dead one is noticed at once; this is for one that is merely stuck.
	pingTimeout = 5 * time.Second
	pingSteps   = 5
	pingEvery   = 10 * time.Second
	// More than maxRestarts replacements within restartWindow mean that no guard can run here.
	maxRestarts   = 10
	restartWindow = 5 * time.Second
	// So do maxStuck guards in a row that leave a ping unanswered.
	maxStuck = 3
)

// Link is the supervisor's end: it keeps a guard running, and tells each new one all that the last one knew.
type Link struct {
	log       *slog.Logger
	done      chan struct{}
	deadlines *sharedDeadlines
	lifeline  lifeline

	mu       sync.Mutex
	conn     *conn[request, reply]
	child    *child // nil once the guard runs inside this process
	handles  map[record.Instance]*Handle
	pinged   time.Time
	overdue  *time.Timer // runs while a ping is unanswered
	missed   int         // steps of waiting since any guard last answered
	restarts []time.Time
	closing  bool
}

// Handle is one service's use of the guard.
type Handle struct {
	link      *Link
	lock      *os.File
	log       *slog.Logger
	deliver   func(core.Event)
	onSteps   func(stack.List)
	state     adoption
	notices   uint64 // how many it has sent
	dismissed chan struct{}
}

// Start starts a guard.
func Start(log *slog.Logger) (*Link, error) {
	l := &Link{log: log, done: make(chan struct{}), deadlines: newSharedDeadlines(), handles: map[record.Instance]*Handle{}}
	var err error
	if l.lifeline, err = newLifeline(); err == nil {
		l.child, l.conn, err = startChild(l.deadlines, l.lifeline)
	}
	if err != nil {
		l.lifeline.close()
		l.deadlines.close()
		return nil, fmt.Errorf("cannot start the guard process: %w", err)
	}
	go l.listen()
	return l, nil
}

// Close ends the guard. Every Handle must have been closed.
func (l *Link) Close() {
	l.mu.Lock()
	l.closing = true
	_ = l.conn.socket.CloseWrite()
	child := l.child
	l.mu.Unlock()
	<-l.done
	l.lifeline.close()
	if child != nil {
		select {
		case <-child.ended:
		case <-time.After(time.Second): // it has no work left but for its log and the notify hook, which go on without this process
		}
		l.deadlines.close() // only with a child: a guard inside this process may still be looking at it
	}
}

// Adopt puts a service in the guard's care, once its predecessor's hooks are dead. lock is its host lock, which the
// guard shares. deliver gets the guard's answers and news and, if no guard can be kept running, Stop.
func (l *Link) Adopt(spec ServiceSpec, inherited core.Inherited, lock *os.File, log *slog.Logger, deliver func(core.Event)) *Handle {
	state := adoption{Spec: spec, Handover: rules.Inherit(inherited), Swept: true, Steps: spec.Found}
	h := &Handle{link: l, lock: lock, log: log, deliver: deliver, state: state, dismissed: make(chan struct{})}
	l.mu.Lock()
	defer l.mu.Unlock()
	if spec.Watchdog.Device == "" { // a watchdog is fed by the deadline as it moves
		h.state.Slot = l.deadlines.take()
	}
	l.handles[spec.Instance] = h
	l.conn.send(request{Adopt: &h.state}, lock)
	return h
}

// send passes a request on, with a ping now and then, or whenever an answer is awaited.
func (h *Handle) send(r request, urgent bool) {
	l := h.link
	r.Instance = h.state.Spec.Instance
	if child := l.child; child != nil && l.overdue == nil && (urgent || l.pingIsDue()) {
		r.Ping, l.pinged = true, time.Now()
		l.awaitPong(child, pingSteps)
	}
	l.conn.send(r, nil)
}

// ping asks for an answer, unless one is awaited already.
func (l *Link) ping() {
	if l.child != nil && l.overdue == nil {
		l.pinged = time.Now()
		l.awaitPong(l.child, pingSteps)
		l.conn.send(request{Ping: true}, nil)
	}
}

// Check says why no hook could run now, and pings a guard that has had no other reason to answer.
func (l *Link) Check() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pingIsDue() {
		l.ping()
	}
	if l.missed > pingSteps/2 {
		return errors.New("the guard process does not answer; look for a hung disk")
	}
	return nil
}

// Relock gives the guard its share of a host lock that was made again.
func (h *Handle) Relock() {
	h.link.mu.Lock()
	defer h.link.mu.Unlock()
	h.link.conn.send(request{Instance: h.state.Spec.Instance, Relock: true}, h.lock)
}

func (l *Link) pingIsDue() bool { return time.Since(l.pinged) > pingEvery }

// awaitPong kills the guard unless it answers. It counts in steps, so that time
// in which this process was frozen, with the answer unread, is not held against the guard.
func (l *Link) awaitPong(child *child, steps int) {
	var timer *time.Timer
	timer = time.AfterFunc(pingTimeout/pingSteps, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.overdue != timer {
			return
		}
		if l.missed++; steps > 1 {
			l.awaitPong(child, steps-1)
		} else {
			child.kill()
		}
	})
	l.overdue = timer
}

// Update replaces the service's settings.
func (h *Handle) Update(spec ServiceSpec) {
	h.link.mu.Lock()
	defer h.link.mu.Unlock()
	h.state.Spec = spec
	h.send(request{Update: &spec}, false)
}

// SetDeadline passes the deadline on.
func (h *Handle) SetDeadline(d core.SetDeadline) {
	h.link.mu.Lock()
	defer h.link.mu.Unlock()
	if !h.extend(d) {
		message := d
		h.send(request{Deadline: &message}, d.Confirm != 0)
	}
	h.state.Sent(rules.Deadline(d))
}

// extend notes d in the shared memory if it only lengthens the running deadline, and reports whether the guard is sure to see that in time.
func (h *Handle) extend(d core.SetDeadline) bool {
	if h.state.Slot == 0 || h.deliver == nil {
		return false
	}
	slot, last := h.link.deadlines.slot(h.state.Slot), h.state.Deadline
	onlyLonger := d.Term == last.Term && d.Until > last.Until && d.Confirm == 0 && d.LeftActive == last.LeftActive
	if d.Term != 0 && onlyLonger && !d.Frozen && !last.Frozen && !h.link.pingIsDue() {
		slot.Store(int64(d.Until))
		// The clock comes second, because this process can be frozen between any two steps.
		if clock.Now() < last.Until {
			return true
		}
	}
	// Until the message is read, the guard may know only a deadline that the shared memory had long since extended.
	slot.Store(int64(min(last.Until, d.Until)))
	return false
}

// Run has the guard run a hook.
func (h *Handle) Run(job Job) {
	h.link.mu.Lock()
	defer h.link.mu.Unlock()
	h.state.Sent(job)
	h.send(request{Run: &job}, true)
}

// Demoting says that a callback is demoting the service, and a Job will follow.
func (h *Handle) Demoting() {
	h.link.mu.Lock()
	defer h.link.mu.Unlock()
	h.state.Sent(rules.CallbackBegan{})
	h.send(request{Demoting: true}, false)
}

// ShutGate has the guard keep clients from the service.
func (h *Handle) ShutGate(id uint64) {
	h.link.mu.Lock()
	defer h.link.mu.Unlock()
	h.state.Sent(rules.ShutGate{ID: id})
	h.send(request{ShutGate: id}, true)
}

// Kill has the guard end a hook.
func (h *Handle) Kill(id uint64) {
	h.link.mu.Lock()
	defer h.link.mu.Unlock()
	h.send(request{Kill: id}, true)
}

// Close takes the service out of the guard's care, and waits until a last
// self_fence has ended and the guard has let go of the host lock.
func (h *Handle) Close() {
	l := h.link
	l.mu.Lock()
	h.deliver = nil
	h.send(request{Dismiss: true}, true)
	l.mu.Unlock()
	<-h.dismissed
}

func (l *Link) listen() {
	defer close(l.done)
	for conn := l.conn; conn != nil; conn = l.replace() {
		for {
			r, err := conn.receive()
			if err != nil {
				break
			}
			l.route(r)
		}
		conn.socket.Close()
	}
}

func (l *Link) answered() {
	if l.overdue != nil {
		l.overdue.Stop()
		l.overdue = nil
	}
}

func (l *Link) route(r reply) {
	var event core.Event
	var deliver func(core.Event)
	l.mu.Lock()
	switch h := l.handles[r.Instance]; {
	case r.Pong:
		l.missed = 0
		l.answered()
	case h == nil:
	case r.Log != nil:
		r.Log.write(h.log)
	case r.Running != nil:
		h.state.Running = *r.Running
	case r.Steps != nil:
		defer h.noteSteps(*r.Steps)()
	case r.Notified != 0:
		h.notified(r.Notified)
	case r.Dismissed:
		h.forget()
	default:
		event, deliver = r.event(), h.deliver
		h.state.Heard(event)
	}
	l.mu.Unlock()
	if deliver != nil {
		deliver(event)
	}
}

func (h *Handle) forget() {
	delete(h.link.handles, h.state.Spec.Instance)
	h.link.deadlines.free(h.state.Slot)
	close(h.dismissed)
}
