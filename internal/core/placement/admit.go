package placement

import (
	"cmp"
	"slices"

	"baton/internal/record"
)

// WithNew returns how many host failures, up to most, the pool could absorb once the named service has had its first start on node.
//
// Other new services count only if they took their terms first. So of several that start at once,
// the first ones go ahead, and exactly those that are too many give way.
func WithNew(pool []Service, name, node string, needs record.Resources, most int) Tolerance {
	newcomer := Service{Name: name}
	if at := slices.IndexFunc(pool, func(s Service) bool { return s.Name == name }); at >= 0 {
		newcomer = pool[at]
	}
	holds := newcomer.Holder == node
	counted := make([]Service, 0, len(pool)+1)
	for _, s := range pool {
		later := holds && cmp.Or(cmp.Compare(s.Taken, newcomer.Taken), cmp.Compare(s.Name, name)) > 0
		neverHeld := s.Holder == "" && s.Assignment.From == ""
		wanted := s.Holder != "" || slices.ContainsFunc(s.Offers, func(offer Offer) bool { return offer.Eligible })
		waitsItsTurn := s.Assignment.FirstStart && (s.Holder == "" || later)
		if s.Name != name && wanted && !neverHeld && !waitsItsTurn {
			counted = append(counted, s.letIn())
		}
	}
	newcomer.Holder, newcomer.Assignment = node, record.Assignment{Needs: needs}
	return tolerate(append(counted, newcomer.letIn()), MaxEffort, most)
}

// AwaitsMargin reports whether some node holds the service's first start back.
func (s *Service) AwaitsMargin() bool {
	return slices.ContainsFunc(s.Offers, func(offer Offer) bool { return offer.NoMargin })
}

// letIn returns the service with the offers that it has once it has started.
func (s Service) letIn() Service {
	if s.AwaitsMargin() {
		s.Offers = slices.Clone(s.Offers)
		for i := range s.Offers {
			s.Offers[i].Eligible = s.Offers[i].Eligible || s.Offers[i].NoMargin
		}
	}
	return s
}
