// Package pool reports on a whole pool: every service under one etcd.prefix, wherever it runs.
package pool

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"baton/internal/config"
	"baton/internal/core/placement"
	"baton/internal/record"
	"baton/internal/status"
	"baton/internal/store"
	"baton/lease"
)

const (
	readers     = 64
	readTimeout = 4 * time.Second // outlasts an etcd election
)

// Report is `baton status --all --json`. Fields may be added, but none changed.
type Report struct {
	Pools []Pool `json:"pools"`
}

// Pool is the services under one prefix of one etcd.
type Pool struct {
	Prefix    string    `json:"prefix"`
	Endpoints []string  `json:"endpoints"`
	Services  []Service `json:"services"`
	Nodes     []Node    `json:"nodes"`
	// Etcd is nil if the pool could not be read.
	Etcd *status.Etcd `json:"etcd,omitempty"`
	// Error is why the pool could not be read.
	Error string `json:"error"`
}

// Service is one service in brief.
type Service struct {
	Service           string `json:"service"`
	Active            string `json:"active"`
	Term              uint64 `json:"term"`
	State             string `json:"state"`
	FailuresTolerated int    `json:"failures_tolerated"`
	// SpareNodes could take over. FailuresTolerated is less if etcd can take fewer failures.
	SpareNodes int      `json:"spare_nodes"`
	Addresses  []string `json:"addresses"`
	Down       []string `json:"down"`
	// Problem is why nobody serves, or what stands in the way of a failover; empty if all is well.
	Problem  string   `json:"problem"`
	Warnings []string `json:"warnings"`
}

// Node is one node's load.
type Node struct {
	Node string `json:"node"`
	// Holds counts its terms, and Runs the services for which its baton is running.
	Holds    int              `json:"holds"`
	Runs     int              `json:"runs"`
	Used     record.Resources `json:"used"`
	Capacity record.Resources `json:"capacity"`
}

// Key is the same for the settings of services that are in one pool.
func Key(e config.Etcd) string {
	return strings.Join(append(slices.Sorted(slices.Values(e.Endpoints)), e.Prefix), " ")
}

// Take reads a pool. known has records that need not be read again, by service.
func Take(ctx context.Context, client *lease.Client, e config.Etcd, known map[string]*record.Snapshot) (Pool, error) {
	p := Pool{Prefix: e.Prefix, Endpoints: e.Endpoints, Services: []Service{}, Nodes: []Node{}}
	listing, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	records, err := store.ReadPool(listing, client, e.Prefix)
	if err != nil {
		p.Error = err.Error()
		return p, err
	}
	survey := make(chan status.Etcd, 1)
	go func() { survey <- SurveyEtcd(listing, client, e) }()
	services := records.Services()
	lines := make([]Service, len(services))
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	reader := store.NewReader(client, readTimeout)
	var reading sync.WaitGroup
	for first := range readers {
		reading.Go(func() {
			for i := first; i < len(services) && ctx.Err() == nil; i += readers {
				var err error
				name := services[i].Name
				if lines[i], err = describe(ctx, reader, store.New(client, e.Prefix, name), name, known[name]); err != nil {
					fail(err)
				}
			}
		})
	}
	reading.Wait()
	if err := context.Cause(ctx); err != nil {
		p.Error = err.Error()
		return p, err
	}
	p.Services, p.Nodes = lines, nodes(services)
	p.setEtcd(<-survey)
	return p, nil
}

func describe(ctx context.Context, reader *store.Reader, records *store.Store, name string, s *record.Snapshot) (_ Service, err error) {
	if s == nil {
		if s, err = reader.Read(ctx, records); errors.Is(err, store.ErrUnreadable) { // one service's trouble, not the pool's
			return Service{Service: name, Problem: err.Error(), Warnings: []string{}, Addresses: []string{}, Down: []string{}}, nil
		} else if err != nil {
			return Service{}, err
		}
	}
	r := status.Build(name, s)
	return Service{
		Service: name, Active: r.Active, Term: r.Term, State: r.State, FailuresTolerated: r.FailuresTolerated,
		Problem: problem(r), Warnings: append([]string{}, r.Warnings...), SpareNodes: r.SpareNodes, Addresses: r.Addresses, Down: downNames(r),
	}, nil
}

func problem(r status.Report) string {
	if r.Active == "" {
		return r.Blocked
	}
	var found []string
	switch {
	case r.Paused:
		found = append(found, "paused")
	case r.Frozen:
		found = append(found, "frozen")
	case r.State != string(record.Started):
		found = append(found, r.State)
	case r.FailuresTolerated == 0:
		found = append(found, "no node can take over")
	}
	if r.Flapping {
		found = append(found, "flapping")
	}
	for _, m := range r.Members {
		if m.Node != r.Active && m.Obstacle != "" && m.Obstacle != record.WitnessOnly {
			found = append(found, m.Node+": "+m.Note)
		}
		if m.FailedCheck != "" {
			found = append(found, m.Node+": some checks fail")
		}
	}
	for _, d := range r.Down {
		found = append(found, d.Node+": down")
	}
	return strings.Join(found, "; ")
}

func nodes(services []placement.Service) []Node {
	byName := map[string]Node{}
	for name, load := range placement.Loads(services) {
		byName[name] = Node{Node: name, Holds: load.Services, Used: load.Used}
	}
	for _, s := range services {
		for _, offer := range s.Offers {
			n := byName[offer.Node]
			n.Node = offer.Node
			n.Runs++
			n.Capacity.MilliCPU, n.Capacity.Memory = max(n.Capacity.MilliCPU, offer.Capacity.MilliCPU), max(n.Capacity.Memory, offer.Capacity.Memory)
			byName[offer.Node] = n
		}
	}
	list := slices.AppendSeq([]Node{}, maps.Values(byName))
	slices.SortFunc(list, func(a, b Node) int { return cmp.Compare(a.Node, b.Node) })
	return list
}
