// Package logging keeps a slow or stuck log reader from holding up a failover.
package logging

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// queueLength is how many lines wait for the reader before further ones are dropped.
const queueLength = 2048

// NewHandler returns a handler that writes text or JSON lines.
func NewHandler(w io.Writer, json bool, level slog.Leveler) slog.Handler {
	options := &slog.HandlerOptions{Level: level}
	if json {
		return slog.NewJSONHandler(w, options)
	}
	return slog.NewTextHandler(w, options)
}

type line struct {
	handler slog.Handler
	record  slog.Record
}

type queue struct {
	lines   chan *line
	stop    chan struct{}
	dropped atomic.Int64
	done    chan struct{}
}

type handler struct {
	slog.Handler
	queue *queue
}

// Detach returns a logger that never blocks, and a function that ends it after
// waiting up to a second for the lines that are left.
func Detach(h slog.Handler) (*slog.Logger, func()) {
	q := &queue{lines: make(chan *line, queueLength), stop: make(chan struct{}), done: make(chan struct{})}
	go q.write()
	return slog.New(handler{h, q}), sync.OnceFunc(q.close)
}

func (q *queue) write() {
	defer close(q.done)
	for l := q.next(); l != nil; l = q.next() {
		_ = l.handler.Handle(context.Background(), l.record) // there is nowhere to report it
		if n := q.dropped.Swap(0); n > 0 {
			slog.New(l.handler).Warn("log lines were dropped, because the log's reader is too slow", "count", n)
		}
	}
}

// next waits for a line. It returns nil once the queue is closed and empty.
func (q *queue) next() *line {
	select {
	case l := <-q.lines:
		return l
	case <-q.stop:
	}
	if len(q.lines) == 0 {
		return nil
	}
	return <-q.lines
}

func (q *queue) close() {
	close(q.stop)
	select {
	case <-q.done:
	case <-time.After(time.Second):
	}
}

func (h handler) Handle(_ context.Context, r slog.Record) error {
	select {
	case h.queue.lines <- &line{h.Handler, r.Clone()}:
	default:
		h.queue.dropped.Add(1)
	}
	return nil
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.queue}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.queue}
}
