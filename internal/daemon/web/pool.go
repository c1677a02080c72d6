package web

import (
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"baton/internal/record"
	"baton/internal/status/pool"
	"baton/internal/sys/clock"
)

// poolsRest is the least time between two readings of the pools, however many are looking.
const poolsRest = time.Second

// poolView is the pools as the page takes them. It may change between releases.
type poolView struct {
	Pools []pool.Pool `json:"pools"`
	Node  string      `json:"node"`
	Here  []string    `json:"here"` // the services of this process
}

// poolReadings are the latest of each pool. A pool whose etcd is down keeps its last lines, beside the error.
type poolReadings struct {
	mu      sync.Mutex
	pools   map[string]pool.Pool
	reading map[string]bool
}

// servePool answers from memory, and has the pools read for a later request.
func (s *Server) servePool(w http.ResponseWriter, _ *http.Request) {
	view := poolView{Pools: []pool.Pool{}, Here: []string{}}
	members := map[string][]*entry{}

	for _, e := range s.all() {
		cfg := e.Config()
		key := pool.Key(cfg.Etcd)
		members[key] = append(members[key], e)
		view.Node, view.Here = cfg.Node, append(view.Here, e.name)
	}

	c := &s.readings
	c.mu.Lock()
	for _, key := range slices.Sorted(maps.Keys(members)) {
		if found, ok := c.pools[key]; ok {
			view.Pools = append(view.Pools, found)
		}
		if !c.reading[key] {
			c.reading[key] = true
			s.spawn(func() { s.readPool(key, members[key]) })
		}
	}
	c.mu.Unlock()
	sendJSON(w, view, "")
}

func (s *Server) readPool(key string, members []*entry) {
	known := map[string]*record.Snapshot{}
	for _, e := range members {
		known[e.name] = e.Local().Records
	}
	began := time.Now()
	found, err := members[0].ReadPool(s.ctx, known)
	c, rest := &s.readings, max(poolsRest, 4*time.Since(began))
	c.mu.Lock()
	if last, ok := c.pools[key]; err != nil {
		if rest = poolsRest; ok {
			found.Services, found.Nodes = last.Services, last.Nodes
		}
	}
	c.pools[key] = found
	c.mu.Unlock()
	clock.Sleep(s.ctx, rest)
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.reading, key)
}
