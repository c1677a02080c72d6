package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"baton/internal/config"
	"baton/internal/daemon/heartbeat"
	"baton/internal/daemon/web"
	"baton/internal/fenceagent"
	"baton/internal/guard"
	"baton/internal/store"
	"baton/internal/sys/clock"
	"baton/lease"
	"baton/vip"
)

// Process holds what any number of services share: the guard, the kernel's
// address events, and one etcd client, lease, socket and HTTP server for each
// distinct setting. Each is opened for the first service that needs it, and lasts until Close.
type Process struct {
	log          *slog.Logger
	alone        bool // it is one service's own
	ctx          context.Context
	cancel       context.CancelFunc
	workers      sync.WaitGroup
	startLimiter startLimiter
	reboot       rebootCheck
	checker      hostChecker
	fencer       fenceagent.Fencer

	mu         sync.Mutex
	services   map[*Service]struct{}
	traffic    map[*lease.Client]*traffic
	timers     *clock.Timers
	guard      *guard.Link
	host       *vip.Host
	clients    map[string]*lease.Client
	poolCaches map[poolCacheKey]*poolCache
	sockets    map[string]*heartbeat.Socket
	servers    map[string]*web.Server

	// Not under mu, which is held while files are read: a service's loop looks sessions up.
	sessionsMu sync.Mutex
	sessions   map[sessionKey]*lease.Session
}

type poolCacheKey struct {
	client *lease.Client
	prefix string
}

// shared is one service's share of a Process.
type shared struct {
	etcd      *lease.Client
	traffic   *traffic
	poolCache *poolCache
	timers    *clock.Timers
	guard     *guard.Link
	udp       *heartbeat.Socket // nil with heartbeats off
	web       *web.Server       // nil without http.listen
}

// NewProcess opens nothing yet. log must never block: see package logging.
func NewProcess(log *slog.Logger) *Process {
	p := &Process{
		log: log, services: map[*Service]struct{}{}, clients: map[string]*lease.Client{}, sessions: map[sessionKey]*lease.Session{},
		poolCaches: map[poolCacheKey]*poolCache{}, sockets: map[string]*heartbeat.Socket{}, servers: map[string]*web.Server{},
		traffic: map[*lease.Client]*traffic{},
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return p
}

// once returns the value under key, and makes it if there is none.
func once[K comparable, V comparable](made map[K]V, key K, create func() (V, error)) (V, error) {
	value, ok := made[key]
	if ok {
		return value, nil
	}
	value, err := create()
	if err == nil {
		made[key] = value
	}
	return value, err
}

// share opens what cfg needs, or finds it open.
func (p *Process) share(cfg config.Config, hasAddresses bool) (s shared, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if address := cfg.HTTP.Listen; address != "" {
		if s.web, err = once(p.servers, address, func() (*web.Server, error) { return web.Listen(address, p.log) }); err != nil {
			return s, err
		}
	}
	if address := cfg.Heartbeat.Listen; !cfg.Heartbeat.Off {
		if s.udp, err = once(p.sockets, address, func() (*heartbeat.Socket, error) { return heartbeat.Listen(address, p.log) }); err != nil {
			return s, err
		}
	}
	if p.timers == nil {
		if p.timers, err = clock.NewTimers(); err != nil {
			return s, err
		}
	}
	if hasAddresses {
		if err = p.openHost(); err != nil {
			return s, err
		}
	}
	// After the packet sockets: a dying process's files close newest first, and
	// those take tens of milliseconds, which the guard should not wait for.
	if p.guard == nil {
		if p.guard, err = guard.Start(p.log); err != nil {
			return s, err
		}
	}
	s.timers, s.guard = p.timers, p.guard

	connection := cfg.Etcd
	connection.Prefix = ""
	if s.etcd, err = once(p.clients, fmt.Sprint(connection), func() (*lease.Client, error) { return store.Dial(cfg.Etcd, p.log) }); err != nil {
		return s, err
	}
	s.traffic, _ = once(p.traffic, s.etcd, func() (*traffic, error) { return newTraffic(s.etcd), nil })
	s.poolCache, err = once(p.poolCaches, poolCacheKey{s.etcd, cfg.Etcd.Prefix}, func() (*poolCache, error) {
		return p.startPoolCache(s.etcd, cfg.Etcd.Prefix, func() { p.each((*Service).poolChanged) }), nil
	})
	return s, err
}

// addressHost returns the sockets for floating addresses, which a reload may be the first to need.
func (p *Process) addressHost() (*vip.Host, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.openHost()
	return p.host, err
}

func (p *Process) openHost() (err error) {
	if p.host == nil {
		p.host, err = vip.NewHost()
	}
	return err
}

// running returns the services, in no order.
func (p *Process) running() []*Service {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Keys(p.services))
}

func (p *Process) each(f func(*Service)) {
	for _, s := range p.running() {
		f(s)
	}
}

func (p *Process) add(s *Service) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.services[s] = struct{}{}
}

func (p *Process) remove(s *Service) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.services, s)
}

// Close ends all that is shared. Every service's Wait must have returned.
func (p *Process) Close() {
	for _, server := range p.servers {
		server.Close()
	}
	if p.guard != nil {
		p.guard.Close()
	}
	if p.timers != nil {
		p.timers.Close()
	}
	p.cancel()
	p.workers.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), 250*time.Millisecond)
	defer cancel()
	for _, session := range p.sessions {
		_ = session.Close(ctx) // else the lease runs out by itself
	}
	for _, client := range p.clients {
		client.Close()
	}
	for _, socket := range p.sockets {
		socket.Close()
	}
	if p.host != nil {
		p.host.Close()
	}
}
