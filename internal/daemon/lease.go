package daemon

import (
	"time"

	"baton/internal/core"
	"baton/internal/lease"
)

type leaseDriver struct{}

// startLease has the lease granted while the first read is under way.
func (s *Service) startLease() { s.process.session(s.shared.etcd, s.cfg.LeaseTTL) }

// leaseTTL is the span that the next term reckons with.
func (s *Service) leaseTTL() time.Duration { return s.cfg.LeaseTTL }

// A running term keeps its lock on the lease that it began with, whatever a reload does to lease_ttl.
type sessionKey struct {
	client *lease.Client
	ttl    time.Duration
}

func (p *Process) session(client *lease.Client, ttl time.Duration) *lease.Session {
	p.mu.Lock()
	defer p.mu.Unlock()
	key := sessionKey{client, ttl}
	if p.sessions[key] == nil {
		p.sessions[key] = client.NewSession(ttl, func(lease.ID) { go p.each(func(s *Service) { s.post(core.Changed{}) }) })
	}
	return p.sessions[key]
}
