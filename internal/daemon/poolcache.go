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
	// freshFor is how long a takeover counts as part of the wave that caused it.
	freshFor = 10 * time.Second
	// poolCacheSettle spaces rereads of the pool, and the news of its changes.
	poolCacheSettle = 100 * time.Millisecond
	// poolCacheReread mends what a silent watch has missed.
	poolCacheReread = time.Minute
)

// poolCache follows the pool's records, so that an election asks no question of etcd.
type poolCache struct {
	changed func() // called some time after a change

	mu      sync.Mutex
	pool    *store.Pool // nil until the first read
	reading bool
	missed  []lease.KV // while reading
	taken   map[string]time.Time
	news    *time.Timer // set while changed is due
	// The rest is worked out from pool, and forgotten when it changes.
	choices map[string]map[string]placement.Choice // by lost node
	loads   map[string]placement.Load
}

func (p *Process) startPoolCache(client *lease.Client, prefix string, changed func()) *poolCache {
	m := &poolCache{changed: changed, taken: map[string]time.Time{}, choices: map[string]map[string]placement.Choice{}}
	reread := make(chan struct{}, 1)
	client.Watch(p.ctx, store.PoolPrefix(prefix), func(kv lease.KV) {
		if kv.Key != "" {
			m.apply(kv)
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
			if wait = poolCacheReread; !m.read(p.ctx, client, prefix) {
				wait = time.Second
			}
			clock.Sleep(p.ctx, poolCacheSettle)
		}
	})
	return m
}

func (m *poolCache) read(ctx context.Context, client *lease.Client, prefix string) bool {
	m.mu.Lock()
	m.reading = true
	m.mu.Unlock()
	pool, err := store.ReadPool(ctx, client, prefix)

	m.mu.Lock()
	defer m.mu.Unlock()
	if err == nil {
		for _, kv := range m.missed {
			if kv.ModRevision > pool.Revision {
				pool.Apply(kv)
			}
		}
		m.pool = pool
		m.touch()
	}
	m.reading, m.missed = false, nil
	return err == nil
}

func (m *poolCache) apply(kv lease.KV) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.reading {
		m.missed = append(m.missed, kv)
	}
	if m.pool == nil || kv.ModRevision <= m.pool.Revision {
		return
	}
	if service := m.pool.Apply(kv); service != "" {
		m.taken[service] = time.Now()
	}
	m.touch()
}

func (m *poolCache) touch() {
	clear(m.choices)
	m.loads = nil
	if m.news == nil {
		m.news = time.AfterFunc(poolCacheSettle, func() {
			m.mu.Lock()
			m.news = nil
			m.mu.Unlock()
			m.changed()
		})
	}
}

// find returns the named service, or nil.
func (m *poolCache) find(name string) *placement.Service {
	if m.pool == nil {
		return nil
	}
	return m.pool.Service(name)
}

// markFresh brings Service.Fresh up to date.
func (m *poolCache) markFresh() {
	now := time.Now()
	for name, at := range m.taken {
		fresh := now.Sub(at) < freshFor
		if s := m.find(name); s != nil {
			s.Fresh = fresh
		}
		if !fresh {
			delete(m.taken, name)
		}
	}
}

// choose says where a service should go. lost is its last holder if that has
// probably lost all its other services too, or else "".
func (m *poolCache) choose(service, lost string) placement.Choice {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.find(service)
	if s == nil {
		return placement.Choice{}
	}
	if s.Holder != "" && s.Holder != lost {
		// Its vacancy is yet to come, or yet to be heard of. It is the latest, either way.
		m.markFresh()
		defer func(recorded placement.Service) { *s = recorded }(*s)
		s.Holder, s.Assignment.From, s.Since = "", s.Holder, math.MaxInt64
		return placement.Place(m.pool.Services())[service]
	}
	if m.choices[lost] == nil {
		m.markFresh()
		m.choices[lost] = placement.Place(m.pool.Services(), strings.Fields(lost)...)
	}
	return m.choices[lost][service]
}

// hasRoom reports whether node could take a service beside all else that it holds.
func (m *poolCache) hasRoom(service, node string, needs, capacity record.Resources) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if s := m.find(service); s == nil || s.Holder == node {
		return true
	}
	if m.loads == nil {
		m.loads = placement.Loads(m.pool.Services())
	}
	return placement.Fits(m.loads[node].Used, needs, capacity)
}
