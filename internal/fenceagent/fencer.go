package fenceagent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"baton/internal/config"
	"baton/internal/sys/clock"
	"baton/internal/sys/printable"
)

// proofLife is how long a success serves later requests. The rule in Request.Seen does not need a limit,
// but after a while somebody may have powered the host on, and started things by hand.
const proofLife = 30 * time.Second

// Request asks for a node to be powered off.
type Request struct {
	Agents []config.FenceAgent
	Dir    string
	Node   string
	// Seen is a time, by clock.Now, at which the node's unproven term had already begun. A run that begins
	// after it ends the very baton that held that term. One that began before may have found the host off,
	// which has since booted and taken the term: it proves nothing, even if it is still running.
	Seen time.Duration
	Log  *slog.Logger
}

// Fencer lets the services of one process share a run of the agents. The zero value is ready.
type Fencer struct {
	mu   sync.Mutex
	runs map[string]*run // the latest, by Request.key
}

// run is one pass through the agents.
type run struct {
	began   time.Duration
	cancel  context.CancelFunc
	waiting int // under Fencer.mu; at 0 the run is being stopped
	done    chan struct{}
	// The rest is valid once done is closed.
	err   error
	ended time.Duration
}

// key is the same for requests that would do the same to the same device.
func (r Request) key() string {
	key := fmt.Sprintf("%q %q", r.Node, r.Dir)
	for _, a := range r.Agents {
		if own, listed := a.Nodes[r.Node]; listed {
			key += fmt.Sprintf(" %q %v %q %q", a.Agent, a.Timeout, a.AgentParams, own)
		}
	}
	return key
}

// Off tries the node's agents in order, and returns nil once one has powered it off.
// When ctx ends the agent is killed, unless another request waits for it.
func (f *Fencer) Off(ctx context.Context, r Request) error {
	for ctx.Err() == nil {
		run, serves := f.join(r)
		select {
		case <-run.done:
			if serves {
				return run.err
			}
		case <-ctx.Done():
			if serves && f.leave(run) {
				<-run.done
			}
		}
	}
	return ctx.Err()
}

// join returns the run that serves r, or else the one that is in its way: many devices allow one session at a time.
func (f *Fencer) join(r Request) (_ *run, serves bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	key := r.key()
	if last := f.runs[key]; last != nil {
		inTime := last.began > r.Seen
		select {
		case <-last.done:
			if inTime && last.err == nil && clock.Now()-last.ended < proofLife {
				r.Log.Info("the node has just been powered off for another service", "target", r.Node)
				return last, true
			}
		default:
			serves = inTime && last.waiting > 0
			if serves {
				last.waiting++
				r.Log.Info("the node is being powered off for another service", "target", r.Node)
			}
			return last, serves
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	next := &run{began: clock.Now(), cancel: cancel, waiting: 1, done: make(chan struct{})}
	if f.runs == nil {
		f.runs = map[string]*run{}
	}
	f.runs[key] = next
	go func() {
		defer close(next.done)
		defer cancel()
		next.err = r.tryEach(ctx)
		next.ended = clock.Now()
	}()
	return next, true
}

// leave reports whether it has stopped the run.
func (f *Fencer) leave(r *run) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if r.waiting--; r.waiting == 0 {
		r.cancel()
	}
	return r.waiting == 0
}

func (r Request) tryEach(ctx context.Context) error {
	var failures []string
	for _, a := range r.Agents {
		if _, listed := a.Nodes[r.Node]; !listed {
			continue
		}
		log := r.Log.With("agent", a.Agent, "target", r.Node)
		err := powerOff(ctx, a, r.Node, r.Dir, log)
		switch {
		case err == nil:
			log.Info("the node is off")
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		}
		cause := printable.Clean(err.Error(), 512)
		log.Warn("the fence agent failed", "err", cause)
		failures = append(failures, a.Agent+": "+cause)
	}
	if len(failures) == 0 {
		return errors.New(config.AgentsKey + ": " + Lacking(r.Node))
	}
	return errors.New(strings.Join(failures, "; then "))
}
