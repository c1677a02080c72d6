package daemon

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/core"
	"baton/internal/store"
	"baton/lease"
)

type leaseDriver struct {
	least  time.Duration // etcd's shortest lease, where that is longer than lease_ttl
	advice []string
}

// startLease has the lease granted while the first read is under way.
func (s *Service) startLease() {
	s.process.session(s.shared.etcd, s.cfg.LeaseTTL)
	s.do(s.followEtcd)
}

// leaseTTL is the span that the next term reckons with.
func (s *Service) leaseTTL() time.Duration { return max(s.cfg.LeaseTTL, s.lease.least) }

// followEtcd tells the core what has been learnt about etcd.
func (s *Service) followEtcd() {
	if s.ctx.Err() != nil {
		return
	}
	before := s.leaseTTL()
	if granted := s.process.session(s.shared.etcd, s.cfg.LeaseTTL).TTL(); store.Lengthened(s.cfg.LeaseTTL, granted) {
		s.lease.least = granted
	} else if granted != 0 {
		s.lease.least = 0
	}
	if s.leaseTTL() != before {
		s.log.Info("etcd grants another lease_ttl, which holds from the next term", "from", before, "to", s.leaseTTL())
		s.step(core.Reconfigured{Config: s.coreConfig()})
	}
	var advice []string
	if s.leaseTTL() != s.cfg.LeaseTTL {
		advice = append(advice, store.LengthenedWarning(s.cfg.LeaseTTL, s.leaseTTL()))
	}
	if strays := store.Admin(s.shared.etcd).Strays(); len(strays) > 0 && len(s.cfg.Etcd.Embedded.Members) > 0 {
		advice = append(advice, fmt.Sprintf("the etcd member at %s is in another cluster than the rest, and is not used; stop baton there, move its data_dir away, and run `baton etcd add` or `baton etcd replace`",
			strings.Join(strays, ", ")))
	} else if len(strays) > 0 {
		advice = append(advice, fmt.Sprintf("etcd at %s has another store than the other endpoints, and is not used; join it to their cluster, or take it out of etcd.endpoints",
			strings.Join(strays, ", ")))
	}
	if !slices.Equal(advice, s.lease.advice) {
		s.lease.advice = advice
		s.step(core.Advised{Topic: core.AboutEtcd, Lines: advice})
	}
}

// lockSession returns the session for the lock of a term that reckons with ttl. A running
// term keeps a lease as long as it began with, whatever a reload does to lease_ttl.
func (s *Service) lockSession(ttl time.Duration) *lease.Session {
	if ttl == s.leaseTTL() {
		ttl = s.cfg.LeaseTTL // asking for this is what got that
	}
	return s.process.session(s.shared.etcd, ttl)
}

type sessionKey struct {
	client *lease.Client
	ttl    time.Duration // as asked for
}

func (p *Process) session(client *lease.Client, ttl time.Duration) *lease.Session {
	p.sessionsMu.Lock()
	defer p.sessionsMu.Unlock()
	key := sessionKey{client, ttl}
	if p.sessions[key] == nil {
		store.Admin(client).OnStrays(p.etcdChanged)
		p.sessions[key] = client.NewSession(ttl, func(lease.ID) { go p.etcdChanged() })
	}
	return p.sessions[key]
}

func (p *Process) etcdChanged() {
	p.each(func(s *Service) {
		s.do(s.followEtcd)
		s.post(core.Changed{})
	})
}
