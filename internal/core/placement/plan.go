package placement

import (
	"maps"
	"math"
	"slices"
)

// Move is what becomes of one service when nodes are lost.
type Move struct {
	Service    string `json:"service"`
	From       string `json:"from"` // "" if it had no node
	To         string `json:"to"`   // "" if it would have none
	BestEffort bool   `json:"best_effort"`
	// NoRoom: To is empty although a node is eligible.
	NoRoom bool `json:"no_room"`
}

// Nodes returns the names of all that hold a term or have an offer, sorted.
func Nodes(pool []Service) []string {
	names := map[string]bool{}
	for i := range pool {
		names[pool[i].Holder] = true
		for _, offer := range pool[i].Offers {
			names[offer.Node] = true
		}
	}
	delete(names, "")
	return slices.Sorted(maps.Keys(names))
}

// After returns the pool once it has settled without the lost nodes, and the moves of its started services.
func After(pool []Service, lost ...string) ([]Service, []Move) {
	choices, next, moves := Place(pool, lost...), slices.Clone(pool), []Move{}
	for i := range next {
		s := &next[i]
		choice, placed := choices[s.Name]
		if s.Fresh = false; !placed {
			continue
		}
		move := Move{Service: s.Name, From: s.Holder, BestEffort: s.BestEffort(), NoRoom: len(choice.Ranked) == 0 && len(choice.Full) > 0}
		if len(choice.Ranked) > 0 {
			move.To = choice.Ranked[0]
			s.Assignment.Needs = s.Offers[slices.IndexFunc(s.Offers, func(offer Offer) bool { return offer.Node == move.To })].Needs
		}
		if s.Holder = move.To; !s.NotStarted {
			moves = append(moves, move)
		}
		if move.To == "" && move.BestEffort {
			s.Offers, s.NotStarted = nil, true // it has had its try
		}
	}
	return next, moves
}

// stranded returns the protected services that the moves leave without a node.
func stranded(moves []Move) (names []string) {
	for _, move := range moves {
		if move.To == "" && !move.BestEffort {
			names = append(names, move.Service)
		}
	}
	return names
}

// Tolerance is how many nodes a pool can lose, whichever they are, with every protected service still placed.
type Tolerance struct {
	Failures int `json:"failures_tolerated"`
	// LowerBound: the search was cut short, so the pool may take more.
	LowerBound bool `json:"lower_bound"`
	// Breaking is a way to strand services: the nodes of each group fail together, and the
	// groups in turn. If it is empty, the Stranded services have no node as things are.
	Breaking [][]string `json:"breaking"`
	Stranded []string   `json:"stranded"`
}

// MaxEffort bounds the search, in services and offers looked at.
const MaxEffort = 10_000_000

// Tolerate searches for the fewest failures that strand a protected service, within the given effort.
func Tolerate(pool []Service, effort int) Tolerance { return tolerate(pool, effort, math.MaxInt) }

// tolerate is content to show that the pool can take most failures.
func tolerate(pool []Service, effort, most int) Tolerance {
	pool, moves := After(pool)
	if names := stranded(moves); names != nil {
		return Tolerance{Breaking: [][]string{}, Stranded: names}
	}
	s := search{nodes: Nodes(pool), effort: effort}
	weakest := fewestNodes(pool)
	if weakest == nil {
		return Tolerance{Failures: len(s.nodes), Breaking: [][]string{}, Stranded: []string{}}
	}
	// Losing all the nodes of one service is sure to do it. Only a lack of memory can do it sooner.
	_, moves = After(pool, weakest...)
	bound := Tolerance{Failures: len(weakest) - 1, Breaking: [][]string{weakest}, Stranded: stranded(moves)}
	if !memoryCanRunOut(pool) {
		return bound
	}
	for i := range pool {
		s.cost += 1 + len(pool[i].Offers)
	}
	for count := 1; count < len(weakest); count++ {
		if count > most {
			bound.Failures, bound.LowerBound = most, true
			break
		}
		if waves, names := s.lose(pool, nil, count); names != nil {
			return Tolerance{Failures: count - 1, Breaking: waves, Stranded: names}
		}
		if s.effort < 0 {
			bound.Failures, bound.LowerBound = count-1, true
			break
		}
	}
	return bound
}

// fewestNodes returns the nodes of the protected service that has the fewest, or nil if none is started.
func fewestNodes(pool []Service) (fewest []string) {
	for i := range pool {
		s := &pool[i]
		if s.NotStarted || s.BestEffort() {
			continue
		}
		nodes := []string{s.Holder}
		for _, offer := range s.Offers {
			if offer.Eligible && offer.Node != s.Holder {
				nodes = append(nodes, offer.Node)
			}
		}
		if fewest == nil || len(nodes) < len(fewest) {
			fewest = nodes
		}
	}
	slices.Sort(fewest)
	return fewest
}

// memoryCanRunOut reports whether some node could not run all of its services at once.
func memoryCanRunOut(pool []Service) bool {
	all := Loads(pool)
	for i := range pool {
		for _, offer := range pool[i].Offers {
			if offer.Node != pool[i].Holder {
				all[offer.Node] = all[offer.Node].with(offer.Needs)
			}
		}
	}
	return slices.ContainsFunc(pool, func(s Service) bool {
		return slices.ContainsFunc(s.Offers, func(offer Offer) bool {
			return offer.Capacity.Memory != 0 && all[offer.Node].Used.Memory > offer.Capacity.Memory
		})
	})
}

type search struct {
	nodes  []string
	effort int // negative once it has run out
	cost   int // of one placement
}

// lose tries every way to lose count more nodes, in waves, and returns the first
// that strands a service. Order matters, because a service that has moved stays where it is.
func (s *search) lose(pool []Service, lost []string, count int) (waves [][]string, names []string) {
	left := slices.DeleteFunc(slices.Clone(s.nodes), func(node string) bool { return slices.Contains(lost, node) })
	for size := count; size > 0 && names == nil; size-- {
		subsets(left, size, nil, func(wave []string) bool {
			if s.effort -= s.cost; s.effort < 0 {
				return false
			}
			gone := slices.Concat(lost, wave)
			next, moves := After(pool, gone...)
			if names = stranded(moves); names == nil && size < count {
				waves, names = s.lose(next, gone, count-size)
			}
			if names != nil {
				waves = slices.Insert(waves, 0, slices.Clone(wave))
			}
			return names == nil
		})
	}
	return waves, names
}

// subsets calls visit with chosen and each choice of size more nodes, for as long as it returns true.
func subsets(nodes []string, size int, chosen []string, visit func([]string) bool) bool {
	if size == 0 {
		return visit(chosen)
	}
	for i := 0; i+size <= len(nodes); i++ {
		if !subsets(nodes[i+1:], size-1, append(chosen, nodes[i]), visit) {
			return false
		}
	}
	return true
}
