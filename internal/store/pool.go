package store

import (
	"cmp"
	"context"
	"slices"
	"sort"
	"strings"

	"baton/internal/core/placement"
	"baton/internal/record"
	"baton/lease"
)

// The keys under <prefix>/.pool/. No service's name starts with a dot.
const (
	poolFolder   = "/.pool/"
	heldPrefix   = "held/"   // <node>/<service>
	vacantPrefix = "vacant/" // <service>
	offersPrefix = "seats/"  // <service>/<node>
)

// MaxPoolKeys bounds a read of the pool's records: about four for each service.
const MaxPoolKeys = 65536

func (s *Store) heldKey(node string) string { return s.pool + heldPrefix + node + "/" + s.service }

func (s *Store) vacantKey() string { return s.pool + vacantPrefix + s.service }

func (s *Store) offerKey(node string) string { return s.pool + offersPrefix + s.service + "/" + node }

// assignmentWrites keeps the pool in step with a change of the lock.
func (s *Store) assignmentWrites(c *record.Change) []lease.Op {
	if c.Lock == record.KeepLock || c.Term == nil {
		return nil
	}
	t := c.Term
	assignment := record.Assignment{Format: record.Format, Needs: t.Needs, FirstStart: t.IsFirstStart()}
	if !t.IsHeld() {
		assignment.From, assignment.Unclean = t.Holder.Node, t.State == record.Ended
		return []lease.Op{lease.Delete(s.heldKey(t.Holder.Node)), lease.Put(s.vacantKey(), encode(assignment))}
	}
	writes := []lease.Op{lease.Delete(s.vacantKey())}
	if last := c.Archive; last != nil && last.Holder.Node != t.Holder.Node {
		// A node that only tried, and gave the term up, has not lost the service along with its others.
		if last.Story.Served || last.State == record.Ended {
			assignment.From, assignment.Unclean = last.Holder.Node, last.State == record.Ended
		}
		writes = append(writes, lease.Delete(s.heldKey(last.Holder.Node))) // there only after a restore
	}
	return append(writes, lease.Put(s.heldKey(t.Holder.Node), encode(assignment)))
}

// HasRoom reports whether node has the memory for the term that it has just
// taken. Terms count in the order in which they were taken, so of two that do not
// both fit, exactly the later one gives way, whichever process holds it.
// Those that were taken in one transaction count in the order of their names.
func (s *Store) HasRoom(ctx context.Context, node string, needs, capacity record.Resources) (bool, error) {
	response, err := s.client.Txn(ctx, lease.Txn{Then: []lease.Op{lease.GetPrefix(s.pool + heldPrefix + node + "/").Limit(MaxPoolKeys)}})
	if err != nil {
		return false, err
	}
	own, held := response.Find(s.heldKey(node))
	var used record.Resources
	for _, kv := range response.KVs() {
		earlier := cmp.Or(cmp.Compare(kv.CreateRevision, own.CreateRevision), cmp.Compare(kv.Key, own.Key)) < 0
		if assignment, err := decode[record.Assignment](kv); err == nil && (!held || earlier) {
			used = used.Plus(assignment.Needs)
		}
	}
	return placement.Fits(used, needs, capacity), nil
}

// Pool is a copy of the pool's records. It is not safe for concurrent use.
type Pool struct {
	root     string
	Revision int64               // of the read that it began as
	services []placement.Service // sorted by name
}

// PoolPrefix is where the records of the pool under an etcd.prefix are.
func PoolPrefix(prefix string) string { return prefix + poolFolder }

// ReadPool returns the records of every service under prefix.
func ReadPool(ctx context.Context, client *lease.Client, prefix string) (*Pool, error) {
	p := &Pool{root: PoolPrefix(prefix)}
	response, err := client.Txn(ctx, lease.Txn{Then: []lease.Op{lease.GetPrefix(p.root).Limit(MaxPoolKeys)}})
	if err != nil {
		return nil, err
	}
	p.Revision = response.Revision
	// In the order of the services, so that each is added at the end.
	kvs := response.KVs()
	slices.SortFunc(kvs, func(a, b lease.KV) int {
		_, x, _ := p.parseKey(a.Key)
		_, y, _ := p.parseKey(b.Key)
		return cmp.Or(cmp.Compare(x, y), cmp.Compare(a.Key, b.Key))
	})
	for _, kv := range kvs {
		p.Apply(kv)
	}
	return p, nil
}

// parseKey returns which of the prefixes a key has, and whom it is about.
func (p *Pool) parseKey(key string) (prefix, service, node string) {
	key = strings.TrimPrefix(key, p.root)
	prefix = key[:strings.IndexByte(key, '/')+1]
	first, second, _ := strings.Cut(key[len(prefix):], "/")
	if prefix == heldPrefix {
		return prefix, second, first
	}
	return prefix, first, second
}

// Apply takes in one key, which is deleted if it has no value that can be read.
// It returns the service if that has just been given a holder, or else "".
func (p *Pool) Apply(kv lease.KV) (taken string) {
	prefix, name, node := p.parseKey(kv.Key)
	at, found := p.search(name)
	if !found {
		p.services = slices.Insert(p.services, at, placement.Service{Name: name})
	}
	s := &p.services[at]
	switch prefix {
	case offersPrefix:
		s.Offers = slices.DeleteFunc(slices.Clone(s.Offers), func(offer placement.Offer) bool { return offer.Node == node })
		if offer, err := decode[record.Offer](kv); err == nil {
			s.Offers = append(s.Offers, placement.Offer{Node: node, Offer: offer})
			slices.SortFunc(s.Offers, func(a, b placement.Offer) int { return cmp.Compare(a.Node, b.Node) })
		}
	case heldPrefix:
		switch assignment, err := decode[record.Assignment](kv); {
		case err == nil && s.Holder != node:
			s.Holder, s.Assignment, s.Taken, taken = node, assignment, kv.CreateRevision, name
		case err == nil:
			s.Assignment.Needs = assignment.Needs
		case s.Holder == node:
			s.Holder = ""
		}
	case vacantPrefix:
		if assignment, err := decode[record.Assignment](kv); err == nil {
			s.Holder, s.Assignment, s.Since = "", assignment, kv.ModRevision
		}
	}
	if s.Holder == "" && len(s.Offers) == 0 && len(kv.Value) == 0 {
		p.services = slices.Delete(p.services, at, at+1)
	}
	return taken
}

func (p *Pool) search(name string) (at int, found bool) {
	return sort.Find(len(p.services), func(i int) int { return strings.Compare(name, p.services[i].Name) })
}

// Services returns the pool, sorted by name. It is not a copy, and is valid until the next Apply.
func (p *Pool) Services() []placement.Service { return p.services }

// Service returns the named one of Services, or nil.
func (p *Pool) Service(name string) *placement.Service {
	if at, found := p.search(name); found {
		return &p.services[at]
	}
	return nil
}
