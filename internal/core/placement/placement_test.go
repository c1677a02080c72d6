package placement

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"baton/internal/record"
)

type resources = record.Resources

func memory(n int64) resources { return resources{Memory: n} }

// service has an eligible offer on each of the nodes, which all have the same capacity.
func service(name, holder string, needs, capacity resources, nodes string) Service {
	s := Service{Name: name, Holder: holder, Assignment: record.Assignment{Needs: needs}}
	for node := range strings.FieldsSeq(nodes) {
		s.Offers = append(s.Offers, Offer{node, record.Offer{Eligible: true, Needs: needs, Capacity: capacity}})
	}
	return s
}

func plain(name, holder string) Service {
	return service(name, holder, resources{}, resources{}, "a b c")
}

func sized(name, holder string, needs, capacity int64) Service {
	return service(name, holder, memory(needs), memory(capacity), "a b c")
}

func (s Service) with(edit func(*Offer)) Service {
	for i := range s.Offers {
		edit(&s.Offers[i])
	}
	return s
}

func bestEffort(offer *Offer) { offer.BestEffort = true }

func TestWhereServicesGo(t *testing.T) {
	node := resources{MilliCPU: 100, Memory: 100}
	weighed := func(name, holder string, cpu, memory int64) Service {
		return service(name, holder, resources{MilliCPU: cpu, Memory: memory}, node, "a b c")
	}
	for name, c := range map[string]struct {
		pool []Service
		want string // after a is lost
	}{
		"fewest services":        {[]Service{plain("s", "a"), plain("t", "b")}, "s:c"},
		"they spread out":        {[]Service{plain("s", "a"), plain("t", "a"), plain("u", "a"), plain("v", "b")}, "s:c t:b u:c"},
		"priority before load":   {[]Service{plain("s", "a").with(func(s *Offer) { s.Priority = strings.Count(s.Node, "b") }), plain("t", "b")}, "s:b"},
		"only eligible nodes":    {[]Service{plain("s", "a").with(func(s *Offer) { s.Eligible = s.Node != "c" }), plain("t", "b")}, "s:b"},
		"balance before count":   {[]Service{sized("s", "a", 1, 10), sized("t", "b", 5, 10), sized("u", "c", 1, 10), sized("v", "c", 1, 10)}, "s:c"},
		"memory outweighs CPU":   {[]Service{weighed("s", "a", 1, 1), weighed("t", "b", 10, 40), weighed("u", "c", 90, 10)}, "s:c"},
		"CPU counts too":         {[]Service{weighed("s", "a", 1, 1), weighed("t", "b", 90, 10), weighed("u", "c", 10, 10)}, "s:c"},
		"CPU is no limit":        {[]Service{weighed("s", "a", 500, 1)}, "s:b"},
		"an exact fit":           {[]Service{sized("s", "a", 4, 10), sized("t", "b", 7, 10), sized("u", "c", 6, 10)}, "s:c"},
		"no room":                {[]Service{sized("s", "a", 4, 10), sized("t", "b", 7, 10), sized("u", "c", 7, 10)}, "s:"},
		"the largest goes first": {[]Service{sized("s", "a", 2, 10), sized("t", "a", 8, 10), sized("u", "b", 1, 10), sized("v", "c", 7, 10)}, "s:c t:b"},
		"best effort goes last":  {[]Service{sized("s", "a", 6, 10).with(bestEffort), sized("t", "a", 4, 10), sized("u", "b", 2, 10), sized("v", "c", 9, 10)}, "s: t:b"},
	} {
		var got []string
		_, moves := After(c.pool, "a")
		for _, move := range moves {
			got = append(got, move.Service+":"+move.To)
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s: got %v, want %s", name, got, c.want)
		}
	}
}

func TestANodeThatGaveUpRanksLast(t *testing.T) {
	s := plain("s", "")
	s.Assignment.From = "a"
	if got := Place([]Service{s, plain("t", "b")})["s"].Ranked; !slices.Equal(got, []string{"c", "b", "a"}) {
		t.Errorf("got %v", got)
	}
}

// randomPool has no node overcommitted.
func randomPool(t *rapid.T) []Service {
	nodes := []string{"a", "b", "c", "d"}[:rapid.IntRange(2, 4).Draw(t, "nodes")]
	capacity, used := map[string]resources{}, map[string]resources{}
	for _, node := range nodes {
		capacity[node] = resources{MilliCPU: 8, Memory: rapid.Int64Range(4, 20).Draw(t, "capacity")}
		if rapid.IntRange(0, 9).Draw(t, "undeclared") == 9 {
			capacity[node] = resources{}
		}
	}
	var pool []Service
	for i := range rapid.IntRange(1, 10).Draw(t, "services") {
		needs := resources{MilliCPU: rapid.Int64Range(0, 3).Draw(t, "cpu"), Memory: rapid.Int64Range(0, 5).Draw(t, "memory")}
		holder, spare := rapid.SampledFrom(nodes).Draw(t, "holder"), rapid.IntRange(0, 4).Draw(t, "best effort") == 4
		if !Fits(used[holder], needs, capacity[holder]) {
			continue
		}
		used[holder] = used[holder].Plus(needs)
		pool = append(pool, service(fmt.Sprint("s", i), holder, needs, resources{}, strings.Join(nodes, " ")).with(func(s *Offer) {
			s.Capacity, s.BestEffort = capacity[s.Node], spare
			s.Eligible, s.Priority = rapid.IntRange(0, 9).Draw(t, "unfit") < 9, rapid.IntRange(0, 4).Draw(t, "priority")/4
		}))
	}
	return pool
}

func TestNeverOvercommittedAndPriorityFirst(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pool := randomPool(t)
		next, _ := After(pool, "a")
		loads := Loads(next)
		for i, s := range pool {
			to := next[i].Holder
			if to == "a" || s.Holder != "a" && to != s.Holder {
				t.Fatalf("%s went from %s to %s", s.Name, s.Holder, to)
			}
			taken := slices.IndexFunc(s.Offers, func(offer Offer) bool { return offer.Node == to })
			for _, offer := range s.Offers {
				if limit := offer.Capacity.Memory; limit != 0 && loads[offer.Node].Used.Memory > limit {
					t.Fatalf("%s is overcommitted", offer.Node)
				}
				open := s.Holder == "a" && offer.Node != "a" && offer.Eligible && Fits(loads[offer.Node].Used, offer.Needs, offer.Capacity)
				if open && (taken < 0 || offer.Priority > s.Offers[taken].Priority) {
					t.Fatalf("%s went to %q although %s has room", s.Name, to, offer.Node)
				}
			}
		}
	})
}

func TestBestEffortNeverDisplacesAProtectedService(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pool := randomPool(t)
		all := Place(pool, "a")
		for name, choice := range Place(slices.DeleteFunc(pool, func(s Service) bool { return s.Holder == "a" && s.BestEffort() }), "a") {
			if !slices.Equal(choice.Ranked, all[name].Ranked) {
				t.Fatalf("%s has %v alone, and %v beside them", name, choice, all[name])
			}
		}
	})
}

func TestEqualServicesSpreadEvenly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var pool []Service
		for i := range rapid.IntRange(3, 60).Draw(t, "services") {
			pool = append(pool, service(fmt.Sprint("s", i), "a", resources{}, resources{}, "a b c d"))
		}
		next, _ := After(pool, "a")
		counts := slices.SortedFunc(maps.Values(Loads(next)), func(a, b Load) int { return a.Services - b.Services })
		if len(counts) != 3 || counts[2].Services-counts[0].Services > 1 {
			t.Fatalf("got %v", counts)
		}
	})
}

// The terms of a dead host end, and are taken, in any order.
func TestTheAnswerIsTheSameThroughoutAWave(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pool := randomPool(t)
		final, _ := After(pool, "a")
		for step := range int64(40) {
			i := rapid.IntRange(0, max(len(pool)-1, 0)).Draw(t, "next")
			if len(pool) == 0 {
				return
			}
			if s := &pool[i]; s.Holder == "a" {
				s.Holder, s.Assignment.From, s.Since = "", "a", step
			} else if s.Holder == "" && final[i].Holder != "" {
				s.Holder, s.Fresh, s.Since = final[i].Holder, true, step
			}
			now, _ := After(pool, "a")
			for i := range now {
				if now[i].Holder != final[i].Holder {
					t.Fatalf("%s was to go to %q, and now to %q", now[i].Name, final[i].Holder, now[i].Holder)
				}
			}
		}
	})
}

// A host that stops cleanly releases its services one by one, and they are taken in any order.
func TestServicesThatAreReleasedTogetherSpreadEvenly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var pool []Service
		for i := range 2 * rapid.IntRange(1, 6).Draw(t, "pairs") {
			pool = append(pool, service(fmt.Sprint("s", i), "a", resources{}, resources{}, "b c"))
		}
		first := map[string]string{} // the answer that a node may have acted on
		for step := int64(1); slices.ContainsFunc(pool, func(s Service) bool { return !s.Fresh }); step++ {
			moving := slices.DeleteFunc(rapid.Permutation(pool).Draw(t, "next"), func(s Service) bool { return s.Fresh })
			s := &pool[slices.IndexFunc(pool, func(s Service) bool { return s.Name == moving[0].Name })]
			if s.Holder == "a" {
				s.Holder, s.Assignment.From, s.Since = "", "a", step
			} else {
				s.Holder, s.Fresh = first[s.Name], true
			}
			for name, choice := range Place(pool) {
				if first[name] = cmp.Or(first[name], choice.Ranked[0]); choice.Ranked[0] != first[name] {
					t.Fatalf("%s was to go to %s, and now to %s", name, first[name], choice.Ranked[0])
				}
			}
		}
		if loads := Loads(pool); loads["b"] != loads["c"] {
			t.Fatalf("got %v", loads)
		}
	})
}
