package placement

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestWhatARebalanceMoves(t *testing.T) {
	only := func(name, holder, nodes string) Service {
		return service(name, holder, resources{}, resources{}, nodes)
	}
	prefers := func(node string) func(*Offer) { return func(o *Offer) { o.Priority = strings.Count(node, o.Node) } }
	room := func(sizes ...int64) func(*Offer) {
		return func(o *Offer) { o.Capacity = memory(sizes[o.Node[0]-'a']) }
	}
	on := func(name, holder, nodes string, needs int64) Service {
		return service(name, holder, memory(needs), resources{}, nodes).with(room(0, 2, 0))
	}
	for name, c := range map[string]struct {
		pool []Service
		want string
	}{
		"no services":                      {nil, ""},
		"even already":                     {[]Service{plain("s", "a"), plain("t", "a"), plain("u", "b"), plain("v", "c")}, ""},
		"a host has returned":              {[]Service{plain("s", "a"), plain("t", "a"), plain("u", "b")}, "1:s>c"},
		"all on one":                       {[]Service{plain("s", "a"), plain("t", "a"), plain("u", "a"), plain("v", "a")}, "1:s>b 1:t>c"},
		"never to a lower priority":        {[]Service{plain("s", "a").with(prefers("a")), plain("t", "a").with(prefers("ac"))}, "1:t>c"},
		"one that cannot move counts":      {[]Service{only("s", "b", "b"), only("t", "a", "a b"), only("u", "a", "a b")}, ""},
		"one that nobody holds stays":      {[]Service{plain("s", ""), plain("t", "a")}, ""},
		"by way of another node":           {[]Service{only("s", "a", "a b"), only("t", "a", "a b"), only("u", "b", "b c")}, "1:s>b 1:u>c"},
		"which has to make room first":     {[]Service{on("s", "a", "a b", 2), on("t", "a", "a b", 2), on("u", "b", "b c", 2)}, "1:u>c 2:s>b"},
		"only what fits":                   {[]Service{on("s", "a", "a b", 3), on("t", "a", "a b", 3), on("u", "a", "a b", 2)}, "1:u>b"},
		"one large for many small":         {[]Service{sized("s", "a", 1, 10), sized("t", "a", 1, 10), sized("u", "a", 2, 10), sized("v", "c", 2, 10)}, "1:u>b"},
		"a larger host keeps a larger lot": {[]Service{sized("s", "a", 1, 0).with(room(30, 5, 5)), sized("t", "a", 1, 0).with(room(30, 5, 5))}, ""},
	} {
		var got []string
		for _, step := range Rebalance(c.pool) {
			got = append(got, fmt.Sprintf("%d:%s>%s", step.Round, step.Service, step.To))
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s: got %v, want %s", name, got, c.want)
		}
	}
}

func offerOn(s *Service, node string) Offer {
	return s.Offers[slices.IndexFunc(s.Offers, func(offer Offer) bool { return offer.Node == node })]
}

func mayHold(s *Service, node string) bool {
	offer := offerOn(s, node)
	return node == s.Holder || offer.Eligible && offer.Priority >= offerOn(s, s.Holder).Priority
}

// carryOut returns the pool after the steps, and fails if one breaks a rule. Within a round, no service's old room is free yet.
func carryOut(t *rapid.T, pool []Service, steps []Step) []Service {
	next, round := slices.Clone(pool), 0
	var booked map[string]Load
	for _, step := range steps {
		if step.Round != round {
			round, booked = step.Round, Loads(next)
		}
		at := slices.IndexFunc(next, func(s Service) bool { return s.Name == step.Service })
		offer := offerOn(&next[at], step.To)
		if next[at].Holder != step.From || step.To == step.From || !mayHold(&pool[at], step.To) || !Fits(booked[step.To].Used, offer.Needs, offer.Capacity) {
			t.Fatalf("%+v is not allowed, among %+v", step, steps)
		}
		next[at].Holder, booked[step.To] = step.To, booked[step.To].with(offer.Needs)
	}
	return next
}

func unevenness(pool []Service) (sum int) {
	for _, load := range Loads(pool) {
		sum += load.Services * load.Services
	}
	return sum
}

// bestOfAll tries every assignment, and returns the least unevenness, and the fewest moves that reach it.
func bestOfAll(pool []Service) []int {
	best, next := []int{unevenness(pool), 0}, slices.Clone(pool)
	var try func(i, moves int)
	try = func(i, moves int) {
		if i == len(pool) {
			loads := Loads(next)
			overcommits := func(s Service) bool {
				limit := offerOn(&s, s.Holder).Capacity.Memory
				return limit != 0 && loads[s.Holder].Used.Memory > limit
			}
			if got := []int{unevenness(next), moves}; slices.Compare(got, best) < 0 && !slices.ContainsFunc(next, overcommits) {
				best = got
			}
			return
		}
		for _, offer := range pool[i].Offers {
			if next[i].Holder = offer.Node; offer.Node == pool[i].Holder {
				try(i+1, moves)
			} else if mayHold(&pool[i], offer.Node) {
				try(i+1, moves+1)
			}
		}
	}
	try(0, 0)
	return best
}

func TestARebalanceOfLikeServicesIsTheBestThereIs(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := strings.Fields("a b c d")[:rapid.IntRange(2, 4).Draw(t, "nodes")]
		room := map[string]int64{}
		for _, node := range nodes {
			room[node] = rapid.Int64Range(0, 3).Draw(t, "room") // 0 is no limit
		}
		var pool []Service
		for i := range rapid.IntRange(1, 8).Draw(t, "services") {
			if holder := rapid.SampledFrom(nodes).Draw(t, "holder"); Fits(Loads(pool)[holder].Used, memory(1), memory(room[holder])) {
				pool = append(pool, service(fmt.Sprint("s", i), holder, memory(1), resources{}, strings.Join(nodes, " ")).with(func(o *Offer) {
					o.Capacity, o.Eligible, o.Priority = memory(room[o.Node]), rapid.IntRange(0, 2).Draw(t, "unfit") < 2, rapid.IntRange(0, 4).Draw(t, "priority")/4
				}))
			}
		}
		if newBoard(pool).weighed {
			return
		}
		steps := Rebalance(pool)
		after := carryOut(t, pool, steps)
		if got, want := []int{unevenness(after), len(steps)}, bestOfAll(pool); !slices.Equal(got, want) {
			t.Fatalf("%+v gives an unevenness and moves of %v, and the best is %v", steps, got, want)
		}
		if again := Rebalance(after); again != nil && !newBoard(after).weighed {
			t.Fatalf("a second rebalance moves %+v", again)
		}
	})
}

func TestARebalanceOfAnyPoolKeepsTheRulesAndMakesNothingWorse(t *testing.T) {
	fullest := func(pool []Service) (most int64) {
		loads := Loads(pool)
		for i := range pool {
			most = max(most, fullness(loads[pool[i].Holder].Used, offerOn(&pool[i], pool[i].Holder).Capacity))
		}
		return most
	}
	rapid.Check(t, func(t *rapid.T) {
		pool := randomPool(t)
		steps := Rebalance(pool)
		after := carryOut(t, pool, steps)
		if weighed := newBoard(pool).weighed; weighed && fullest(after) > fullest(pool) || !weighed && steps != nil && unevenness(after) >= unevenness(pool) {
			t.Fatalf("%+v does not help", steps)
		}
	})
}

func TestTheLargestFolderIsEvenedOut(t *testing.T) {
	var pool []Service
	for i := range 2000 {
		pool = append(pool, service(fmt.Sprint("s", i), "a", resources{}, resources{}, "a b c d"))
	}
	if steps := Rebalance(pool); len(steps) != 1500 {
		t.Errorf("got %d moves, want 1500", len(steps))
	}
}
