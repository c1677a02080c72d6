package daemon

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"baton/internal/store"
	"baton/lease"
)

// busy returns a process with so many writes under way.
func busy(t *testing.T, writes int) (*Process, *traffic) {
	lane := newTraffic(nil)
	for range writes {
		if err := lane.enter(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	return &Process{traffic: map[*lease.Client]*traffic{nil: lane}}, lane
}

func TestAWriteBeyondTheLaneWaitsItsTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, lane := busy(t, laneWidth)
		if err := lane.enter(t.Context()); !errors.Is(err, store.ErrBusy) {
			t.Errorf("a full lane gave %v, want %v", err, store.ErrBusy)
		}
		time.AfterFunc(callTimeout/2, lane.leave)
		if err := lane.enter(t.Context()); err != nil {
			t.Errorf("the turn never came: %v", err)
		}
	})
}

func TestAStartWaitsForCalmButNotForEver(t *testing.T) {
	const limit = time.Minute
	for name, c := range map[string]struct {
		writes int
		event  func(*traffic, context.CancelFunc) // after a second
		want   time.Duration
	}{
		"calm":         {calmWidth, func(*traffic, context.CancelFunc) {}, 0},
		"a write ends": {calmWidth + 1, func(lane *traffic, _ context.CancelFunc) { lane.leave() }, time.Second},
		"baton stops":  {calmWidth + 1, func(_ *traffic, stop context.CancelFunc) { stop() }, time.Second},
		"etcd is down": {calmWidth + 1, func(*traffic, context.CancelFunc) {}, limit},
	} {
		synctest.Test(t, func(t *testing.T) { // in virtual time
			p, lane := busy(t, c.writes)
			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			defer time.AfterFunc(time.Second, func() { c.event(lane, stop) }).Stop()
			began := time.Now()
			if p.AwaitCalm(ctx, limit); time.Since(began).Truncate(time.Second) != c.want {
				t.Errorf("%s: waited %v, want %v", name, time.Since(began), c.want)
			}
		})
	}
}
