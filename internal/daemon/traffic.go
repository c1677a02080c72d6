package daemon

import (
	"context"
	"time"

	"baton/internal/store"
	"baton/internal/sys/clock"
	"baton/lease"
)

const (
	// laneWidth is how many writes a process has under way at one etcd: enough to fill the transactions that they share.
	laneWidth = 512
	// calmWidth is how many of them leave room for another service to start.
	calmWidth = 1
)

// traffic bounds what a process's services ask of one etcd. Without it a slow etcd gets
// every service's repeats on top of its backlog, and never catches up. Waiting is as safe
// as a slow network: deadlines count from the core's order, and every write is conditional.
type traffic struct {
	reader *store.Reader
	writer *store.Writer
	writes chan struct{} // holds one for each write under way
	chores chan struct{} // likewise for the writes that can wait, which go one at a time
	survey etcdSurvey
}

func newTraffic(client *lease.Client) *traffic {
	reader := store.NewReader(client, callTimeout)
	return &traffic{reader: reader, writer: store.NewWriter(reader), writes: make(chan struct{}, laneWidth), chores: make(chan struct{}, 1)}
}

// enter waits for a write's turn.
func (t *traffic) enter(ctx context.Context) error {
	select {
	case t.writes <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(callTimeout):
		return store.ErrBusy
	}
}

func (t *traffic) leave() { <-t.writes }

// AwaitCalm returns when few writes are under way, or after at most limit. A start
// brings about ten writes, and a term that etcd is too busy to confirm lapses and brings more.
func (p *Process) AwaitCalm(ctx context.Context, limit time.Duration) {
	for until := time.Now().Add(limit); p.writesUnderWay() > calmWidth && time.Now().Before(until); {
		if !clock.Sleep(ctx, 5*time.Millisecond) {
			return
		}
	}
}

func (p *Process) writesUnderWay() (count int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, t := range p.traffic {
		count += len(t.writes)
	}
	return count
}
