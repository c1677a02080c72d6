package guard

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"baton/internal/core"
)

// replace starts a new guard once the old one can do no more, and returns
// its connection, or nil if the link is closing.
func (l *Link) replace() *conn[request, reply] {
	l.mu.Lock()
	l.answered()
	old, closing := l.child, l.closing
	l.mu.Unlock()
	if closing || old == nil {
		return nil
	}
	old.kill()
	why := "it was killed, but is stuck in the kernel"
	select {
	case <-old.ended:
		why = old.fate
	case <-time.After(time.Second): // it can never run again
	}
	l.log.Warn("the guard process is gone; starting another", "why", why)

	child, conn, err := l.restart()
	if err != nil {
		// The services must still be demoted, so the guard's work is done here while they stop.
		err = fmt.Errorf("no guard process can be kept running: %w", err)
		if conn = serveInside(l.deadlines, l.lifeline); conn == nil {
			panic(err) // the address has its kernel lifetime, and the next instance demotes
		}
	}
	l.mu.Lock()
	l.answered()
	l.child, l.conn = child, conn
	var news []func()
	for _, h := range l.handles {
		news = append(news, h.handOver(err))
	}
	conn.send(request{Resume: true}, nil)
	l.ping()
	if l.closing {
		_ = conn.socket.CloseWrite()
	}
	l.mu.Unlock()
	for _, tell := range news {
		go tell()
	}
	return conn
}

func (l *Link) restart() (*child, *conn[request, reply], error) {
	l.restarts = append(slices.DeleteFunc(l.restarts, func(t time.Time) bool { return time.Since(t) > restartWindow }), time.Now())
	if len(l.restarts) > maxRestarts {
		return nil, nil, errors.New("it keeps dying")
	}
	l.mu.Lock()
	stuck := l.missed >= maxStuck*pingSteps
	l.mu.Unlock()
	if stuck {
		return nil, nil, errors.New("it keeps hanging; look for a hung disk")
	}
	type started struct {
		child *child
		conn  *conn[request, reply]
		err   error
	}
	result, late := make(chan started), make(chan struct{})
	go func() {
		child, conn, err := startChild(l.deadlines, l.lifeline)
		select {
		case result <- started{child, conn, err}:
		case <-late:
			if err == nil {
				conn.socket.Close() // which ends it
			}
		}
	}()
	select {
	case s := <-result:
		return s.child, s.conn, s.err
	case <-time.After(pingTimeout):
		close(late)
		return nil, nil, errors.New("its program does not load; look for a hung disk")
	}
}

func serveInside(deadlines *sharedDeadlines, life lifeline) *conn[request, reply] {
	ours, theirs, err := socketPair()
	if err != nil {
		return nil
	}
	inside, insideErr := newConn[reply, request](theirs)
	outside, err := newConn[request, reply](ours)
	if insideErr != nil || err != nil {
		return nil
	}
	go serve(inside, deadlines, life)
	return outside
}

// handOver tells the new guard of a service, and returns a function that tells the core what was lost.
func (h *Handle) handOver(fatal error) func() {
	deliver, ledger := h.deliver, h.state.Spec.Files.Ledger()
	if deliver == nil {
		h.forget()
		return func() {}
	}
	h.state.Swept = false
	h.link.conn.send(request{Adopt: &h.state}, h.lock)
	again, failed := h.state.LoseGuard()
	if again != nil {
		h.send(request{Run: again}, true)
	}
	running := h.state.Running
	return func() {
		if fatal != nil {
			deliver(core.Stop{Cause: fatal})
		}
		if failed != nil {
			ledger.Recall(running)
			_ = ledger.KillLeftover(context.Background()) // the next hook checks again
			deliver(*failed)
		}
	}
}
