package control

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"baton/internal/config"
	"baton/internal/core/placement"
	"baton/internal/record"
	"baton/internal/store"
	"baton/lease"
)

// Pool is a caller's connection to every service under one etcd.prefix.
type Pool struct {
	Etcd   config.Etcd
	Client *lease.Client
	// Files are the settings at hand, by service. They give the timeouts.
	Files map[string]config.Config
	// Width is how many services are worked on at a time.
	Width int
	// Prepare, unless nil, may change a service's Group before its request is made.
	Prepare func(*Group)
}

// Task is a request for one service of a pool.
type Task struct {
	Service string
	Request Request
	// round orders the tasks: one begins when all of the earlier rounds have ended.
	round int
	// leaves and enters are the nodes of a move that may depend on another's for its room.
	leaves, enters string
	group          *Group
}

// Outcome is what became of a Task.
type Outcome struct {
	Service string
	Result  Result
	Err     error
}

// survey is the pool as it was read: services has each one's load, and its records are under its name.
type survey struct {
	services []placement.Service
	records  map[string]*record.Snapshot
	faults   map[string]error // in place of records that cannot be read
}

func (p *Pool) survey(ctx context.Context) (*survey, error) {
	listing, cancel := context.WithTimeout(ctx, EtcdTimeout)
	defer cancel()
	listed, err := store.ReadPool(listing, p.Client, p.Etcd.Prefix)
	if err != nil {
		return nil, err
	}
	v := &survey{services: listed.Services(), records: map[string]*record.Snapshot{}, faults: map[string]error{}}
	// A service that has never had a term is listed only while a baton runs for it, but may have been paused.
	var unlisted []placement.Service
	for _, name := range slices.Sorted(maps.Keys(p.Files)) {
		if listed.Service(name) == nil {
			unlisted = append(unlisted, placement.Service{Name: name})
		}
	}
	v.services = append(v.services, unlisted...)

	reader := store.NewReader(p.Client, EtcdTimeout)
	var reading sync.WaitGroup
	var mu sync.Mutex
	for _, service := range v.services {
		reading.Go(func() {
			s, failure := reader.Read(ctx, store.New(p.Client, p.Etcd.Prefix, service.Name))
			mu.Lock()
			defer mu.Unlock()
			switch {
			case errors.Is(failure, store.ErrUnreadable), errors.Is(failure, lease.ErrPermission):
				v.faults[service.Name] = failure // one service's trouble, not the pool's
			case failure != nil:
				err = failure
			case hasRecords(s):
				v.records[service.Name] = s
			}
		})
	}
	if reading.Wait(); err != nil {
		return nil, err
	}
	v.services = slices.DeleteFunc(v.services, func(s placement.Service) bool { return v.records[s.Name] == nil && v.faults[s.Name] == nil })
	if len(v.services) == 0 {
		return nil, refusedf("there is no service under %s in etcd. Start `baton run` on each node, or check `etcd.prefix`", p.Etcd.Prefix)
	}
	return v, nil
}

// model returns the pool as it will be once the moves under way have ended. A node is eligible only if accept takes it.
func (v *survey) model(accept func(*record.Snapshot, *record.Member) bool) []placement.Service {
	pool := slices.Clone(v.services)
	for i := range pool {
		service, s := &pool[i], v.records[pool[i].Name]
		service.Offers = slices.Clone(service.Offers)
		moving := s != nil && s.Term != nil && s.Term.Move.To != "" && s.State() == record.Started && !s.Control.Freezes()
		if moving {
			service.Holder = s.Term.Move.To
		}
		settled := s != nil && s.Active() != "" && !moving && !s.Term.Frozen && !s.Control.Freezes() && s.State() == record.Started
		if service.Holder == "" {
			continue // it is failing over, and goes where the nodes themselves put it
		}
		for j := range service.Offers {
			offer := &service.Offers[j]
			offer.Eligible = settled && s.Member(offer.Node) != nil && accept(s, givenRoom(s.Member(offer.Node)))
		}
	}
	return pool
}

// givenRoom is m without its word that it lacks the memory. A plan does its own sums.
func givenRoom(m *record.Member) *record.Member {
	roomy := *m
	if roomy.Obstacle == record.NoRoom {
		roomy.Obstacle = ""
	}
	return &roomy
}

// task makes a Task. For a service whose settings are not at hand, its nodes' recorded waits stand in for its hooks' timeouts.
func (p *Pool) task(v *survey, service string, r Request) Task {
	cfg, known := p.Files[service]
	if !known {
		cfg = config.Default()
		cfg.Service, cfg.Etcd = service, p.Etcd
	}
	g := New(cfg, p.Client)
	if s := v.records[service]; !known && s != nil {
		for i := range s.Members {
			g.Timeout = max(g.Timeout, g.usual+2*s.Members[i].Fencing.Wait)
		}
	}
	if p.Prepare != nil {
		p.Prepare(g)
	}
	return Task{Service: service, Request: r, group: g}
}

// Each returns the same request for every service.
func (p *Pool) Each(ctx context.Context, r Request) ([]Task, error) {
	v, err := p.survey(ctx)
	if err != nil {
		return nil, err
	}
	var tasks []Task
	for _, service := range v.services {
		tasks = append(tasks, p.task(v, service.Name, r))
	}
	return tasks, nil
}

// Run carries tasks out, Width at a time, and tells report of each, one call at a time. A failure stops
// no other task, unless etcd is out of reach. Once ctx ends no more begin, but those under way are seen
// through: cutting them short would withdraw a pause or a move that is about to succeed.
func (p *Pool) Run(ctx context.Context, tasks []Task, report func(Outcome)) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var running sync.WaitGroup
	defer running.Wait()
	var mu sync.Mutex
	stuck := map[string]Task{} // by node, the first that failed to leave it
	slots := make(chan struct{}, max(p.Width, 1))
	for i, t := range tasks {
		if i > 0 && t.round != tasks[i-1].round {
			running.Wait()
		}
		if slots <- struct{}{}; ctx.Err() != nil {
			return
		}
		mu.Lock()
		if blocker, found := stuck[t.enters]; found && blocker.round < t.round {
			t.Request = refused{fmt.Sprintf("%s has not left %s, which may lack the memory for both", blocker.Service, t.enters)}
		}
		mu.Unlock()
		running.Go(func() {
			defer func() { <-slots }()
			result, err := t.group.Do(context.WithoutCancel(ctx), t.Request)
			mu.Lock()
			defer mu.Unlock()
			if _, found := stuck[t.leaves]; err != nil && t.leaves != "" && !found {
				stuck[t.leaves] = t
			}
			if errors.Is(err, lease.ErrUnreachable) {
				stop()
			}
			report(Outcome{t.Service, result, err})
		})
	}
}

// refused is a request that a plan has already found it cannot make.
type refused struct{ why string }

func (r refused) run(context.Context, *Group, *record.Snapshot) (Result, error) {
	return Result{}, refusedf("%s", Clean("refused, and nothing was changed: "+r.why))
}
