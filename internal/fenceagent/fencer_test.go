package fenceagent

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"baton/internal/sys/clock"
)

// gatedAgent counts its runs. The nth ends when the file nN appears, with the status in it.
const gatedAgent = `echo $$ >pid; echo run >>runs; gate=n$(grep -c . runs); until [ -s $gate ]; do sleep 0.01; done; exit $(cat $gate)`

type fencerRig struct {
	host
	fencer  Fencer
	request Request
}

func newFencerRig(t *testing.T) *fencerRig {
	t.Parallel()
	h := newHost(t, gatedAgent)
	return &fencerRig{host: h, request: Request{Agents: h.load(twoNodes).Fence.Agents, Dir: h.dir, Node: "b", Seen: clock.Now(), Log: slog.New(slog.DiscardHandler)}}
}

func (r *fencerRig) ask(ctx context.Context, request Request) <-chan error {
	done := make(chan error, 1)
	go func() { done <- r.fencer.Off(ctx, request) }()
	return done
}

func (r *fencerRig) runs() int { return strings.Count(r.read("runs"), "\n") }

func (r *fencerRig) await(runs, waiting int) {
	r.t.Helper()
	eventually(r.t, "the agent to run", func() bool {
		r.fencer.mu.Lock()
		defer r.fencer.mu.Unlock()
		return r.runs() == runs && r.fencer.runs[r.request.key()].waiting == waiting
	})
}

func (r *fencerRig) want(answer <-chan error, ok bool, runs int) {
	r.t.Helper()
	select {
	case err := <-answer:
		if (err == nil) != ok || r.runs() != runs {
			r.t.Fatalf("got %v after %d runs, want success %t after %d", err, r.runs(), ok, runs)
		}
	case <-time.After(time.Minute):
		r.t.Fatalf("no answer after %d runs", r.runs())
	}
}

func TestRequestsShareARunAndItsSuccess(t *testing.T) {
	r := newFencerRig(t)
	first, second := r.ask(t.Context(), r.request), r.ask(t.Context(), r.request)
	r.await(1, 2)
	r.write("n1", "0")
	r.want(first, true, 1)
	r.want(second, true, 1)
	r.want(r.ask(t.Context(), r.request), true, 1)

	r.write("n2", "1")
	r.fencer.runs[r.request.key()].ended -= proofLife
	r.want(r.ask(t.Context(), r.request), false, 2)
}

func TestRunFromBeforeTheTermProvesNothing(t *testing.T) {
	r := newFencerRig(t)
	first := r.ask(t.Context(), r.request)
	r.await(1, 1)
	later := r.request
	later.Seen = clock.Now()
	if _, serves := r.fencer.join(later); serves {
		t.Fatal("a run that is under way serves a term that began after it")
	}
	second := r.ask(t.Context(), later)
	r.write("n1", "0")
	r.await(2, 1)
	r.write("n2", "0")
	r.want(first, true, 2)
	r.want(second, true, 2)

	later.Seen = clock.Now()
	r.write("n3", "1")
	r.want(r.ask(t.Context(), later), false, 3)
}

func TestOnlyASuccessOnTheSameDeviceIsKept(t *testing.T) {
	r := newFencerRig(t)
	for name, status := range map[string]string{"n1": "1", "n2": "0", "n3": "1", "n4": "1"} {
		r.write(name, status)
	}
	r.want(r.ask(t.Context(), r.request), false, 1)
	r.want(r.ask(t.Context(), r.request), true, 2)
	otherNode, otherPlug := r.request, r.request
	otherNode.Node, otherPlug.Agents = "a", r.load("nodes: {a: {plug: 1}, b: {plug: 3}}").Fence.Agents
	r.want(r.ask(t.Context(), otherNode), false, 3)
	r.want(r.ask(t.Context(), otherPlug), false, 4)
}

func TestRunLastsWhileAnyoneWaits(t *testing.T) {
	r := newFencerRig(t)
	ctx, cancel := context.WithCancel(t.Context())
	first := r.ask(ctx, r.request)
	r.await(1, 1)
	second := r.ask(t.Context(), r.request)
	r.await(1, 2)
	cancel()
	r.want(first, false, 1)
	r.write("n1", "0")
	r.want(second, true, 1)

	r.request.Seen = clock.Now()
	ctx, cancel = context.WithCancel(t.Context())
	last := r.ask(ctx, r.request)
	r.await(2, 1)
	cancel()
	if err := <-last; !errors.Is(err, context.Canceled) {
		t.Errorf("the last to leave got %v", err)
	}
	r.awaitEnd("pid")
}
