// Package placement chooses nodes for services. It is a pure function of the
// pool's records, so every node works out the same answer without a manager,
// and `baton plan` works out the same answer again.
package placement

import (
	"cmp"
	"slices"

	"baton/internal/record"
)

// Service is one service in a pool.
type Service struct {
	Name       string
	Holder     string // "" while its term is vacant
	Assignment record.Assignment
	// Since orders vacancies: it is the etcd revision at which this one began, or the one that the holder filled.
	Since int64
	// Taken is the etcd revision at which the holder took its term. A watch does not tell it.
	Taken int64
	// Fresh marks a holder that has only just taken over.
	Fresh bool
	// NotStarted is known only to a plan, which does not count on such a service having a node.
	NotStarted bool
	Offers     []Offer // sorted by node
}

// Offer is a node that runs baton for a service.
type Offer struct {
	Node string
	record.Offer
}

// Choice is where one service should go.
type Choice struct {
	Ranked []string // the nodes with room, best first
	Full   []string // those that are eligible but for their memory
}

// Load is what a node runs.
type Load struct {
	Services int
	Used     record.Resources
}

func (l Load) with(needs record.Resources) Load { return Load{l.Services + 1, l.Used.Plus(needs)} }

// Loads returns the load of each node that holds a term.
func Loads(pool []Service) map[string]Load {
	loads := map[string]Load{}
	for i := range pool {
		if s := &pool[i]; s.Holder != "" {
			loads[s.Holder] = loads[s.Holder].with(s.Assignment.Needs)
		}
	}
	return loads
}

// Fits reports whether a node has the memory for one more service. CPU can be shared, so it is no limit.
func Fits(used, needs, capacity record.Resources) bool {
	return needs.Memory == 0 || capacity.Memory == 0 || used.Memory+needs.Memory <= capacity.Memory
}

// Place chooses for every vacant service, and for every service on the lost
// nodes. It takes them one at a time, each adding to its first choice's load, so
// that services which fail together spread out.
//
// The terms of a dead host end at different moments, and some are taken before
// others have ended. So its services go in a fixed order, and those just taken
// keep their turn: the answer is the same whenever in that wave it is asked for.
// So do those of a host that stops cleanly, in the order of their release.
func Place(pool []Service, lost ...string) map[string]Choice {
	// loads ranks the nodes, and follows the order. booked has all that is taken, and decides what fits.
	loads, booked := map[string]Load{}, map[string]Load{}
	waves := slices.Clone(lost) // the nodes whose services are on the move
	for i := range pool {
		if s := &pool[i]; s.Holder == "" && s.Assignment.From != "" && !slices.Contains(waves, s.Assignment.From) {
			waves = append(waves, s.Assignment.From)
		}
	}
	var queue []*Service
	for i := range pool {
		s := &pool[i]
		stays := s.Holder != "" && !slices.Contains(lost, s.Holder)
		if stays {
			booked[s.Holder] = booked[s.Holder].with(s.Assignment.Needs)
		}
		if stays && (!s.Fresh || !slices.Contains(waves, s.Assignment.From)) {
			loads[s.Holder] = loads[s.Holder].with(s.Assignment.Needs)
		} else {
			queue = append(queue, s)
		}
	}
	slices.SortFunc(queue, func(a, b *Service) int { return compareTurn(a, b, lost) })

	choices := make(map[string]Choice, len(queue))
	var offers []Offer
	for _, s := range queue {
		if s.Holder != "" && !slices.Contains(lost, s.Holder) {
			loads[s.Holder] = loads[s.Holder].with(s.Assignment.Needs)
			continue
		}
		var choice Choice
		offers, choice.Full = s.candidates(offers[:0], lost, loads, booked)
		choice.Ranked = slices.Grow(choice.Ranked, len(offers))
		for _, offer := range offers {
			choice.Ranked = append(choice.Ranked, offer.Node)
		}
		if choices[s.Name] = choice; len(offers) > 0 {
			first := offers[0]
			loads[first.Node], booked[first.Node] = loads[first.Node].with(first.Needs), booked[first.Node].with(first.Needs)
		}
	}
	return choices
}

// compareTurn puts protected services before best-effort ones. Within each, the
// older vacancy goes first; a lost node's services follow, largest first, since that packs best.
func compareTurn(a, b *Service, lost []string) int {
	type turn struct{ bestEffort, wave, since, memory int64 }
	of := func(s *Service) (t turn) {
		if s.BestEffort() {
			t.bestEffort = 1
		}
		if slices.Contains(lost, s.Holder) || slices.Contains(lost, s.Assignment.From) {
			t.wave, t.memory = 1, s.Assignment.Needs.Memory
		} else {
			t.since = s.Since
		}
		return t
	}
	x, y := of(a), of(b)
	return cmp.Or(cmp.Compare(x.bestEffort, y.bestEffort), cmp.Compare(x.wave, y.wave),
		cmp.Compare(x.since, y.since), cmp.Compare(y.memory, x.memory), cmp.Compare(a.Name, b.Name))
}

// BestEffort reports whether every node that runs the service says that it is.
func (s *Service) BestEffort() bool {
	return len(s.Offers) > 0 && !slices.ContainsFunc(s.Offers, func(offer Offer) bool { return !offer.BestEffort })
}

// candidates returns the offers with room, best first, in the space of the empty list offers; and the nodes without.
func (s *Service) candidates(offers []Offer, lost []string, loads, booked map[string]Load) (_ []Offer, full []string) {
	weighed := true
	for _, offer := range s.Offers {
		if !offer.Eligible || slices.Contains(lost, offer.Node) {
			continue
		}
		// Full nodes have a say too, or the rule would change as they fill up during a wave.
		weighed = weighed && offer.Needs != record.Resources{} && offer.Capacity != record.Resources{}
		if Fits(booked[offer.Node].Used, offer.Needs, offer.Capacity) {
			offers = append(offers, offer)
		} else {
			full = append(full, offer.Node)
		}
	}
	gaveUp := func(offer Offer) int {
		if s.Holder == "" && offer.Node == s.Assignment.From {
			return 1
		}
		return 0
	}
	slices.SortFunc(offers, func(a, b Offer) int {
		balance := 0
		if weighed {
			balance = cmp.Compare(strain(a, loads[a.Node]), strain(b, loads[b.Node]))
		}
		return cmp.Or(gaveUp(a)-gaveUp(b), cmp.Compare(b.Priority, a.Priority), balance,
			cmp.Compare(loads[a.Node].Services, loads[b.Node].Services), cmp.Compare(a.Node, b.Node))
	})
	return offers, full
}

// memoryWeight is how much more a node's memory counts than its CPU, which can at least be shared.
const memoryWeight = 4

// strain is how full a node would be with the service. It is in whole
// millionths, so that nodes of any architecture agree on a tie.
func strain(offer Offer, load Load) int64 {
	return fullness(load.Used.Plus(offer.Needs), offer.Capacity)
}

func fullness(used, capacity record.Resources) int64 {
	share := func(used, capacity int64) int64 {
		if capacity == 0 {
			return 0
		}
		return int64(float64(used) / float64(capacity) * 1e6)
	}
	return memoryWeight*share(used.Memory, capacity.Memory) + share(used.MilliCPU, capacity.MilliCPU)
}
