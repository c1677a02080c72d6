package daemon

import (
	"context"
	"math"
	"strings"
	"sync"
	"time"

	"baton/internal/core/placement"
	"baton/internal/record"
	"baton/internal/store"
	"baton/internal/sys/clock"
	"baton/lease"
)

const (
	// freshFor is how long a takeover counts as part of the host failure that caused it.
	freshFor = 10 * time.Second
	// poolCacheSettle spaces rereads of the pool, and the news of its changes.
	poolCacheSettle = 100 * time.Millisecond
	// poolCacheReread mends what a silent watch has missed.
	poolCacheReread = time.Minute
)

// poolCache follows the pool's records, so that an election asks no question of etcd.
type poolCache struct {
	changed func() // called some time after a change
	// searching lets one first start be weighed at a time, so that a folder of new services leaves CPU for the heartbeats.
	searching sync.Mutex

	mu      sync.Mutex
	pool    *store.Pool // nil until the first read
	reading bool
	missed  []lease.KV // while reading
	taken   map[string]time.Time
	news    *time.Timer // set while changed is due
	version uint64      // counts the changes
	// The rest is worked out from pool.
	placed     map[string]placed // by lost node
	loads      map[string]placement.Load
	tolerances map[newcomer]placement.Tolerance
}

// placed is the choices for one version of the pool.
type placed struct {
	choices map[string]placement.Choice
	version uint64
	// keepUntil is how long they serve for later versions too. Each takeover changes the pool, so a dead host's
	// services would each have all the others placed again, to the same effect. A small pool is never kept for long.
	keepUntil time.Time
}

// keepFactor is how many times longer a placement is kept than it took. maxKeep caps that, since a stall counts too.
const keepFactor, maxKeep = 20, poolCacheSettle

func (p *Process) startPoolCache(client *lease.Client, prefix string, changed func()) *poolCache {
	c := &poolCache{changed: changed, taken: map[string]time.Time{}, placed: map[string]placed{}}
	reread := make(chan struct{}, 1)
	client.Watch(p.ctx, store.PoolPrefix(prefix), func(kv lease.KV) {
		if kv.Key != "" {
			c.apply(kv)
			return
		}
		select {
		case reread <- struct{}{}:
		default:
		}
	})
	p.workers.Go(func() {
		for wait := time.Duration(0); ; {
			select {
			case <-p.ctx.Done():
				return
			case <-reread:
			case <-time.After(wait):
			}
			if wait = poolCacheReread; !c.read(p.ctx, client, prefix) {
				wait = time.Second
			}
			clock.Sleep(p.ctx, poolCacheSettle)
		}
	})
	return c
}

func (c *poolCache) read(ctx context.Context, client *lease.Client, prefix string) bool {
	c.mu.Lock()
	c.reading = true
	c.mu.Unlock()
	pool, err := store.ReadPool(ctx, client, prefix)

	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		for _, kv := range c.missed {
			if kv.ModRevision > pool.Revision {
				pool.Apply(kv)
			}
		}
		c.pool = pool
		c.touch()
	}
	c.reading, c.missed = false, nil
	return err == nil
}

func (c *poolCache) apply(kv lease.KV) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reading {
		c.missed = append(c.missed, kv)
	}
	if c.pool == nil || kv.ModRevision <= c.pool.Revision {
		return
	}
	if service := c.pool.Apply(kv); service != "" {
		c.taken[service] = time.Now()
	}
	c.touch()
}

func (c *poolCache) touch() {
	c.version++
	c.loads, c.tolerances = nil, nil
	if c.news == nil {
		c.news = time.AfterFunc(poolCacheSettle, func() {
			c.mu.Lock()
			c.news = nil
			clear(c.placed)
			c.mu.Unlock()
			c.changed()
		})
	}
}

// find returns the named service, or nil.
func (c *poolCache) find(name string) *placement.Service {
	if c.pool == nil {
		return nil
	}
	return c.pool.Service(name)
}

// markFresh brings Service.Fresh up to date.
func (c *poolCache) markFresh() {
	now := time.Now()
	for name, at := range c.taken {
		fresh := now.Sub(at) < freshFor
		if s := c.find(name); s != nil {
			s.Fresh = fresh
		}
		if !fresh {
			delete(c.taken, name)
		}
	}
}

// choose says where a service should go. lost is its last holder if that has
// probably lost all its other services too, or else "".
func (c *poolCache) choose(service, lost string) placement.Choice {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.find(service)
	if s == nil {
		return placement.Choice{}
	}
	if s.Holder != "" && s.Holder != lost {
		// Its vacancy is yet to come, or yet to be heard of. It is the latest, either way.
		c.markFresh()
		defer func(recorded placement.Service) { *s = recorded }(*s)
		s.Holder, s.Assignment.From, s.Since = "", s.Holder, math.MaxInt64
		return placement.Place(c.pool.Services())[service]
	}
	p, began := c.placed[lost], time.Now()
	choice, known := p.choices[service]
	kept := lost != "" && began.Before(p.keepUntil)
	if known && (p.version == c.version || kept) {
		return choice
	}
	c.markFresh()
	choices := placement.Place(c.pool.Services(), strings.Fields(lost)...)
	c.placed[lost] = placed{choices, c.version, time.Now().Add(min(keepFactor*time.Since(began), maxKeep))}
	return choices[service]
}

// hasRoom reports whether node could take a service beside all else that it holds.
func (c *poolCache) hasRoom(service, node string, needs, capacity record.Resources) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.find(service); s == nil || s.Holder == node {
		return true
	}
	if c.loads == nil {
		c.loads = placement.Loads(c.pool.Services())
	}
	return placement.Fits(c.loads[node].Used, needs, capacity)
}
