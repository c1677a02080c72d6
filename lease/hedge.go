package lease

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"baton/internal/sys/clock"
)

// defaultTimeout bounds a call whose context has no deadline.
const defaultTimeout = 5 * time.Second

const (
	minHedgeDelay = 10 * time.Millisecond
	// resendEvery paces further copies of an unanswered call. They are needed
	// because an etcd election drops the requests in flight without a word.
	resendEvery = 300 * time.Millisecond
	retryPause  = 50 * time.Millisecond // between tries on an endpoint that answers with an error
	maxCopies   = 4                     // in flight per call and endpoint; the oldest but one makes room
	raceEvery   = 30 * time.Second      // how often a read goes to all endpoints, to find the fastest
)

// call runs rpc on the best endpoint, and on the others too if that is slow or
// fails, until one answers or ctx ends. rpc may run many times, concurrently.
func call[T any](ctx context.Context, c *Client, kind callKind, rpc func(context.Context, *link) (T, error)) (T, error) {
	var none T
	ctx, cancel := withDefaultTimeout(ctx)
	defer cancel()
	order, delay := c.router.plan(c.endpoints, kind)
	h := hedge[T]{rpc: rpc, outcomes: make(chan attempt[T]), lanes: make([]lane, len(order))}
	for i, e := range order {
		h.lanes[i].endpoint = e
	}
	h.send(ctx, &h.lanes[0])
	slow := time.NewTimer(delay)
	defer slow.Stop()
	for {
		select {
		case <-c.ctx.Done():
			return none, ErrClosed
		case <-ctx.Done():
			return none, h.unreachable(ctx.Err())
		case <-slow.C:
			if !c.router.budget.Allow() {
				slow.Reset(retryPause)
				continue
			}
			if h.widened {
				c.trust.demand()
			}
			h.widen(ctx)
			slow.Reset(resendEvery)
		case a := <-h.outcomes:
			if a.err == nil {
				c.router.answered(a.lane.endpoint, kind, a.took)
				return a.value, nil
			}
			if isVerdict(a.err) {
				return none, a.err
			}
			if !errors.Is(a.err, errNoAnswer) {
				a.lane.err = a.err
			}
			if !slices.ContainsFunc(h.lanes, func(l lane) bool { return !isTLS(l.err) }) {
				return none, h.unreachable() // waiting mends no certificate
			}
			if !slices.ContainsFunc(h.lanes, func(l lane) bool { return !errors.Is(l.err, ErrMixedClusters) }) {
				return none, slices.MinFunc(h.lanes, byName).err
			}
			h.spread(ctx)
		}
	}
}

func withDefaultTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	if _, ok := ctx.Deadline(); ok {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, defaultTimeout)
}

// hedge is the state of one call. Only the caller's goroutine changes it.
type hedge[T any] struct {
	rpc      func(context.Context, *link) (T, error)
	lanes    []lane
	outcomes chan attempt[T]
	widened  bool
	resends  int
}

// lane is one endpoint's part in a call.
type lane struct {
	endpoint *endpoint
	copies   []context.CancelFunc
	err      error // the latest
}

type attempt[T any] struct {
	lane  *lane
	value T
	err   error
	took  time.Duration
}

// spread sends the call to every endpoint that does not have it yet.
func (h *hedge[T]) spread(ctx context.Context) {
	for i := range h.lanes {
		if lane := &h.lanes[i]; len(lane.copies) == 0 {
			h.send(ctx, lane)
		}
	}
}

// widen answers silence: first by asking the other endpoints, later by asking again, in turn.
func (h *hedge[T]) widen(ctx context.Context) {
	if !h.widened {
		h.widened = true
		h.spread(ctx)
		h.lanes[0].endpoint.doubt.raise()
		return
	}
	for i := range h.lanes {
		h.lanes[i].endpoint.doubt.raise()
	}
	for range h.lanes {
		lane := &h.lanes[h.resends%len(h.lanes)]
		h.resends++
		// The other lanes send again by themselves when their link is replaced.
		if lane.endpoint.responsive() {
			h.send(ctx, lane)
			return
		}
	}
}

// send starts one copy of the call, which tries until it is answered or cancelled.
func (h *hedge[T]) send(ctx context.Context, lane *lane) {
	if len(lane.copies) == maxCopies {
		lane.copies[1]() // the oldest stays, so that an etcd that is slow beyond all resends still answers
		lane.copies = slices.Delete(lane.copies, 1, 2)
	}
	ctx, cancel := context.WithCancel(ctx)
	lane.copies = append(lane.copies, cancel)
	first := len(lane.copies) == 1
	go func() {
		for {
			a := h.try(ctx, lane)
			if ctx.Err() != nil {
				return
			}
			select {
			case h.outcomes <- a:
			case <-ctx.Done():
				return
			}
			// Only a lane's first copy retries, so that errors do not multiply the load.
			if !first || !clock.Sleep(ctx, retryPause) {
				return
			}
		}
	}()
}

func (h *hedge[T]) try(ctx context.Context, lane *lane) attempt[T] {
	a := attempt[T]{lane: lane}
	var l *link
	if l, a.err = lane.endpoint.await(ctx, isTLS); a.err != nil {
		return a
	}
	if a.err = l.client.trust.admit(ctx, l); a.err != nil {
		return a
	}
	a.err = l.do(requireLeader(ctx), func(ctx context.Context) (err error) {
		start := time.Now()
		a.value, err = h.rpc(ctx, l)
		a.took = time.Since(start)
		return err
	})
	return a
}

// unreachable says why each endpoint failed. ended is the context's error, if that ended the call.
func (h *hedge[T]) unreachable(ended ...error) error {
	failure := &unreachableError{errs: []error{ErrUnreachable}}
	// A steady order lets callers tell a new trouble from the same one again.
	for _, lane := range slices.SortedFunc(slices.Values(h.lanes), byName) {
		if _, _, trouble := lane.endpoint.state(); len(lane.copies) > 0 || trouble != nil {
			err := cmp.Or(trouble, lane.err, errNoAnswer)
			failure.reasons = append(failure.reasons, lane.endpoint.name+": "+err.Error())
			failure.errs = append(failure.errs, err)
		}
	}
	failure.errs = append(failure.errs, ended...)
	return failure
}

func byName(a, b lane) int { return cmp.Compare(a.endpoint.name, b.endpoint.name) }
