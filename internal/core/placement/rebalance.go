package placement

import (
	"cmp"
	"slices"

	"baton/internal/record"
)

// Step is one planned move.
type Step struct {
	Service string `json:"service"`
	From    string `json:"from"`
	To      string `json:"to"`
	// Round counts from 1. The steps of a round may be taken together, but need the room that earlier rounds leave.
	Round int `json:"round"`
}

// Rebalance returns the moves that even the pool out. A service may go to an eligible node that has
// the memory, and no lower a priority than its holder. One with no such node stays, and still counts.
//
// Even means what it means to Place: equal shares of the nodes' capacity if those are declared, and else
// equal numbers of services. Numbers come out as even as they can be, in the fewest moves, unless
// services of different sizes run short of memory. That, like shares, is bin packing: the answer is only a good one.
func Rebalance(pool []Service) []Step {
	b := newBoard(pool)
	next := b.shortestChain
	if b.weighed {
		next = b.bestRelief
	}
	var taken []Step
	// Each pass makes the pool more even. The bound is for files that disagree about a node's capacity.
	for range len(b.movers) * len(b.nodes) {
		chain := next()
		if chain == nil {
			break
		}
		for _, h := range slices.Backward(chain) { // the last makes room for the one before it
			taken = append(taken, Step{h.mover.name, b.nodes[h.mover.at.node], b.nodes[h.to.node], len(taken) + 1})
			b.move(h)
		}
	}
	if direct, ok := b.direct(); ok {
		return direct
	}
	return taken
}

// board is a pool on which moves are tried. Nodes are known by their index.
type board struct {
	nodes    []string
	loads    []Load
	movers   []*mover
	arrivals [][]hop // for each node, those that may go there, smallest first
	weighed  bool
}

// mover is a service that may move.
type mover struct {
	name     string
	home, at spot
}

// spot is a node, with what one service declares there.
type spot struct {
	node            int
	needs, capacity record.Resources
}

type hop struct {
	mover *mover
	to    spot
}

// cost is how many more services are away from home after the hop.
func (h hop) cost() int {
	switch m := h.mover; {
	case m.at == m.home:
		return 1
	case h.to == m.home:
		return -1
	}
	return 0
}

func newBoard(pool []Service) *board {
	b := &board{nodes: Nodes(pool)}
	b.arrivals = make([][]hop, len(b.nodes))
	loads := Loads(pool)
	for _, node := range b.nodes {
		b.loads = append(b.loads, loads[node])
	}
	declared, needs, capacities := true, map[record.Resources]bool{}, map[record.Resources]bool{}
	for i := range pool {
		s := &pool[i]
		if s.Holder != "" {
			needs[s.Assignment.Needs] = true
		}
		spots := b.spotsOf(s)
		if spots == nil {
			continue
		}
		m := &mover{s.Name, spots[0], spots[0]}
		b.movers = append(b.movers, m)
		for _, at := range spots {
			b.arrivals[at.node] = append(b.arrivals[at.node], hop{m, at})
			declared = declared && at.needs != record.Resources{} && at.capacity != record.Resources{}
			needs[at.needs], capacities[at.capacity] = true, true
		}
	}
	for _, hops := range b.arrivals {
		slices.SortStableFunc(hops, func(x, y hop) int { return cmp.Compare(x.to.needs.Memory, y.to.needs.Memory) })
	}
	alike := len(needs) == 1 && len(capacities) == 1 // then shares are numbers, which can be evened exactly
	b.weighed = declared && !alike
	return b
}

// Alternatives returns the offers that a rebalance may move a running service to, memory permitting.
func (s *Service) Alternatives() []Offer {
	own := s.holdersOffer()
	return slices.DeleteFunc(slices.Clone(s.Offers), func(offer Offer) bool {
		return own == nil || offer.Node == s.Holder || !offer.Eligible || offer.Priority < own.Priority
	})
}

func (s *Service) holdersOffer() *Offer {
	if at := slices.IndexFunc(s.Offers, func(offer Offer) bool { return offer.Node == s.Holder }); at >= 0 {
		return &s.Offers[at]
	}
	return nil
}

// spotsOf returns where a service is, and then where else it may go; or nil if it must stay.
func (b *board) spotsOf(s *Service) []spot {
	others := s.Alternatives()
	if len(others) == 0 {
		return nil
	}
	index := func(node string) int {
		at, _ := slices.BinarySearch(b.nodes, node)
		return at
	}
	spots := []spot{{index(s.Holder), s.Assignment.Needs, s.holdersOffer().Capacity}}
	for _, offer := range others {
		spots = append(spots, spot{index(offer.Node), offer.Needs, offer.Capacity})
	}
	return spots
}

func (l Load) without(needs record.Resources) Load {
	return Load{l.Services - 1, l.Used.Plus(record.Resources{MilliCPU: -needs.MilliCPU, Memory: -needs.Memory})}
}

func (b *board) move(h hop) {
	from := h.mover.at
	b.loads[from.node], b.loads[h.to.node] = b.loads[from.node].without(from.needs), b.loads[h.to.node].with(h.to.needs)
	h.mover.at = h.to
}

// chain is a way to pass one service's worth of load on: each hop leaves the node that the one before it arrives at.
type chain struct {
	hops []hop
	cost int
}

// shortestChain returns hops that make the numbers more even, or as even with fewer services moved; or nil.
// These are the augmenting paths of a minimum-cost flow, so when there is none, no assignment is better.
func (b *board) shortestChain() []hop {
	emptiest := make([]int, len(b.nodes))
	for node := range emptiest {
		emptiest[node] = node
	}
	slices.SortStableFunc(emptiest, func(x, y int) int { return cmp.Compare(b.loads[x].Services, b.loads[y].Services) })
	for _, end := range emptiest {
		var best chain
		bestGain := 0
		for start, c := range b.chainsTo(end) {
			gain := b.loads[start].Services - b.loads[end].Services - 1
			if c.hops != nil && cmp.Or(cmp.Compare(gain, bestGain), cmp.Compare(best.cost, c.cost)) > 0 {
				best, bestGain = c, gain
			}
		}
		if best.hops != nil {
			return best.hops
		}
	}
	return nil
}

// chainsTo returns the cheapest chain from each node to end, by Bellman and Ford's method.
func (b *board) chainsTo(end int) []chain {
	chains := make([]chain, len(b.nodes))
	for queue := []int{end}; len(queue) > 0; queue = queue[1:] {
		rest, load := chains[queue[0]], b.loads[queue[0]]
		if rest.hops != nil {
			load = load.without(rest.hops[0].mover.at.needs)
		}
		for _, h := range b.arrivals[queue[0]] {
			from, cost := h.mover.at.node, rest.cost+h.cost()
			cheaper := chains[from].hops == nil || cost < chains[from].cost
			if from == queue[0] || !cheaper || !Fits(load.Used, h.to.needs, h.to.capacity) {
				continue
			}
			if loops := slices.ContainsFunc(rest.hops, func(later hop) bool { return later.to.node == from }); !loops {
				chains[from], queue = chain{append([]hop{h}, rest.hops...), cost}, append(queue, from)
			}
		}
	}
	return chains
}

// bestRelief returns the one hop that does most for the fullest node that can be relieved, or nil.
// Nodes within a tenth of each other count as even, since each move interrupts a service.
func (b *board) bestRelief() (best []hop) {
	var bestRank [4]int64
	for _, hops := range b.arrivals {
		for _, h := range hops {
			from := h.mover.at
			source, target := b.loads[from.node], b.loads[h.to.node]
			before, arrived := fullness(source.Used, from.capacity), fullness(target.with(h.to.needs).Used, h.to.capacity)
			peak := max(fullness(source.without(from.needs).Used, from.capacity), arrived)
			even := 10*fullness(target.Used, h.to.capacity) >= 9*before
			if from.node == h.to.node || even || peak >= before || !Fits(target.Used, h.to.needs, h.to.capacity) {
				continue
			}
			if rank := [4]int64{-before, peak, int64(h.cost()), arrived}; best == nil || slices.Compare(rank[:], bestRank[:]) < 0 {
				best, bestRank = []hop{h}, rank
			}
		}
	}
	return best
}

// direct returns steps that take each service straight to where it has ended up, if memory allows some order of them.
// It uses the board up.
func (b *board) direct() (steps []Step, ok bool) {
	var left []hop
	for _, m := range b.movers {
		if m.at != m.home {
			left = append(left, hop{m, m.at})
			b.move(hop{m, m.home})
		}
	}
	for round := 1; len(left) > 0; round++ {
		var now []hop
		booked := slices.Clone(b.loads) // a service keeps its old room until the round is over
		left = slices.DeleteFunc(left, func(h hop) bool {
			fits := Fits(booked[h.to.node].Used, h.to.needs, h.to.capacity)
			if fits {
				now, booked[h.to.node] = append(now, h), booked[h.to.node].with(h.to.needs)
			}
			return fits
		})
		if now == nil {
			return nil, false
		}
		for _, h := range now {
			steps = append(steps, Step{h.mover.name, b.nodes[h.mover.at.node], b.nodes[h.to.node], round})
			b.move(h)
		}
	}
	return steps, true
}
