package web

import (
	"encoding/json"
	"net/http"
	"slices"
	"sync"
	"time"

	"baton/internal/record"
	"baton/internal/status/pool"
	"baton/internal/sys/clock"
)

// censusRest is the least time between two readings of the pools, however many are looking.
const censusRest = time.Second

// poolView is the pools as the page takes them. It may change between releases.
type poolView struct {
	Pools []pool.Pool `json:"pools"`
	Node  string      `json:"node"`
	Here  []string    `json:"here"` // the services of this process
}

// censusCache is the latest reading. A pool whose etcd is down keeps its last lines, beside the error.
type censusCache struct {
	mu      sync.Mutex
	pools   map[string]pool.Pool
	reading map[string]bool
}

// servePool answers from memory, and has the pools read for a later request.
func (s *Server) servePool(w http.ResponseWriter, _ *http.Request) {
	view := poolView{Pools: []pool.Pool{}, Here: []string{}}
	members := map[string][]*entry{}
	var keys []string
	for _, e := range s.all() {
		cfg := e.Config()
		key := pool.Key(cfg.Etcd)
		if members[key] = append(members[key], e); len(members[key]) == 1 {
			keys = append(keys, key)
		}
		view.Node, view.Here = cfg.Node, append(view.Here, e.name)
	}
	slices.Sort(keys)
	c := &s.census
	c.mu.Lock()
	for _, key := range keys {
		if pool, ok := c.pools[key]; ok {
			view.Pools = append(view.Pools, pool)
		}
		if !c.reading[key] {
			c.reading[key] = true
			s.spawn(func() { s.readPool(key, members[key]) })
		}
	}
	c.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(view) // the client has gone
}

func (s *Server) readPool(key string, members []*entry) {
	known := map[string]*record.Snapshot{}
	for _, e := range members {
		known[e.name] = e.Local().Records
	}
	began := time.Now()
	pool, err := members[0].Census(s.ctx, known)
	c, rest := &s.census, max(censusRest, 4*time.Since(began))
	c.mu.Lock()
	if last, ok := c.pools[key]; err != nil {
		if rest = censusRest; ok {
			pool.Services, pool.Nodes = last.Services, last.Nodes
		}
	}
	c.pools[key] = pool
	c.mu.Unlock()
	clock.Sleep(s.ctx, rest)
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.reading, key)
}
