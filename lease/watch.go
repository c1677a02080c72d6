package lease

import (
	"context"
	"maps"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
)

// duplicateWindow is how long a reported revision hides older ones. The bound
// keeps a revision from before a wipe or restore from hiding changes for good.
const duplicateWindow = 10 * time.Second

// Watch calls hint for each change under prefix, which must not be empty, as
// soon as any endpoint sees it, until ctx ends. It returns at once.
//
// A hint has only Key, Value and ModRevision, and a deleted key has no Value.
// An empty key means that anything may have changed. It comes whenever the
// watch is established on an endpoint, so the first one says that it is live.
// Hints can be repeated or, in an outage, late: read to learn the truth, and
// poll as well.
//
// A watch's calls come one at a time. They must not block, because all watches
// share one stream per endpoint.
func (c *Client) Watch(ctx context.Context, prefix string, hint func(KV)) {
	c.trust.demand()
	set := &c.watches
	set.mu.Lock()
	defer set.mu.Unlock()
	if set.watchers == nil {
		set.watchers = map[int64]*watcher{}
		for _, e := range c.endpoints {
			changed := newSignal()
			set.streams = append(set.streams, changed)
			c.spawn(func() { e.serveWatches(c.ctx, changed) })
		}
	}
	set.lastID++
	id := set.lastID
	set.watchers[id] = &watcher{ctx: ctx, prefix: prefix, hint: hint}
	set.announce()
	context.AfterFunc(ctx, func() {
		set.mu.Lock()
		defer set.mu.Unlock()
		delete(set.watchers, id)
		set.announce()
	})
}

// watchSet holds the wanted watches. Each endpoint's stream follows it.
type watchSet struct {
	mu       sync.Mutex
	watchers map[int64]*watcher
	lastID   int64
	streams  []signal
}

func (s *watchSet) announce() {
	for _, changed := range s.streams {
		changed.raise()
	}
}

func (s *watchSet) snapshot() map[int64]*watcher {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.watchers)
}

// watcher merges what the endpoints see of one prefix.
type watcher struct {
	ctx    context.Context
	prefix string
	hint   func(KV)

	mu       sync.Mutex
	reported int64 // the newest revision
	at       time.Time
}

// established notes that an endpoint reports changes from revision on. That may
// be below what was reported before, if etcd was wiped or restored.
func (w *watcher) established(revision int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.reported = min(w.reported, revision)
	if w.ctx.Err() == nil {
		w.hint(KV{ModRevision: revision})
	}
}

// changed reports the events that no other endpoint has. etcd never splits a revision between batches.
func (w *watcher) changed(events []*mvccpb.Event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	floor := w.reported
	if time.Since(w.at) > duplicateWindow {
		floor = 0
	}
	for _, event := range events {
		if revision := event.GetKv().GetModRevision(); revision > floor && w.ctx.Err() == nil {
			w.reported, w.at = revision, time.Now()
			w.hint(KV{Key: string(event.GetKv().GetKey()), Value: event.GetKv().GetValue(), ModRevision: revision})
		}
	}
}
