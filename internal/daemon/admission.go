package daemon

import (
	"context"
	"errors"
	"slices"

	"baton/internal/core"
	"baton/internal/core/placement"
	"baton/internal/record"
	"baton/internal/store"
)

var errPoolUnread = errors.New("the pool's records have not been read yet")

// newcomer is the question of a service that waits for its first start.
type newcomer struct {
	service, node string
	needs         record.Resources
	most          int
}

func (q newcomer) answer(pool []placement.Service) placement.Tolerance {
	return placement.WithNew(pool, q.service, q.node, q.needs, q.most)
}

func (s *Service) askTolerance(o core.AskTolerance) {
	q, prefix := newcomer{s.cfg.Service, s.cfg.Node, s.cfg.Resources, o.Most}, s.cfg.Etcd.Prefix
	s.workers.Go(func() {
		answer := core.Tolerated{AskTolerance: o}
		if o.Term == 0 {
			answer.Tolerance, answer.Err = s.shared.poolCache.tolerance(q)
		} else {
			answer.Tolerance, answer.Err = s.toleranceInEtcd(q, prefix)
		}
		s.post(answer)
	})
}

func (s *Service) toleranceInEtcd(q newcomer, prefix string) (placement.Tolerance, error) {
	c := s.shared.poolCache
	c.searching.Lock()
	defer c.searching.Unlock()
	ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
	defer cancel()
	pool, err := store.ReadPool(ctx, s.shared.etcd, prefix)
	if err != nil {
		return placement.Tolerance{}, err
	}
	return q.answer(pool.Services()), nil
}

// tolerance answers from the copy. A search may be long, so it holds up no failover's placement, and is not repeated on a quiet pool.
func (c *poolCache) tolerance(q newcomer) (placement.Tolerance, error) {
	c.searching.Lock()
	defer c.searching.Unlock()
	c.mu.Lock()
	known, found := c.tolerances[q]
	if found || c.pool == nil {
		c.mu.Unlock()
		if !found {
			return known, errPoolUnread
		}
		return known, nil
	}
	pool, version := slices.Clone(c.pool.Services()), c.version
	c.mu.Unlock()

	answer := q.answer(pool)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.version == version {
		if c.tolerances == nil {
			c.tolerances = map[newcomer]placement.Tolerance{}
		}
		c.tolerances[q] = answer
	}
	return answer, nil
}
