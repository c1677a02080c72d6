package placement

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestTolerance(t *testing.T) {
	unfit := func(s *Offer) { s.Eligible = false }
	stopped := plain("t", "").with(unfit)
	stopped.NotStarted = true
	tight := []Service{sized("s", "a", 4, 10), sized("t", "b", 4, 10), sized("u", "c", 4, 10)}
	for name, c := range map[string]struct {
		pool   []Service
		effort int
		want   string
	}{
		"no limits need no search": {[]Service{plain("s", "a"), plain("t", "b")}, 0, "{2 false [[a b c]] [s t]}"},
		"the weakest service":      {[]Service{plain("s", "a"), service("t", "b", resources{}, resources{}, "b c")}, 0, "{1 false [[b c]] [t]}"},
		"memory runs out":          {tight, MaxEffort, "{1 false [[a b]] [t]}"},
		"the search is cut short":  {tight, 40, "{1 true [[a b c]] [s t u]}"},
		"stranded already":         {[]Service{plain("s", "").with(unfit)}, MaxEffort, "{0 false [] [s]}"},
		"stopped does not count":   {[]Service{plain("s", "a"), stopped}, MaxEffort, "{2 false [[a b c]] [s]}"},
		"nor does best effort":     {[]Service{sized("s", "a", 0, 10), sized("t", "b", 8, 10).with(bestEffort), sized("u", "c", 8, 10).with(bestEffort)}, MaxEffort, "{2 false [[a b c]] [s]}"},
		// If a and b fail together, s goes first. In turn, t has taken the room on c by then.
		"in turn is worse": {[]Service{
			sized("s", "a", 6, 10).with(func(s *Offer) { s.Capacity.Memory += 10 * int64(strings.Count(s.Node, "b")) }),
			sized("t", "b", 6, 10).with(bestEffort),
		}, MaxEffort, "{1 false [[b] [a]] [s]}"},
	} {
		if got := fmt.Sprint(Tolerate(c.pool, c.effort)); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func lose(pool []Service, waves [][]string) (names []string) {
	var lost []string
	for _, wave := range waves {
		var moves []Move
		lost = append(lost, wave...)
		pool, moves = After(pool, lost...)
		names = stranded(moves)
	}
	return names
}

func TestToleranceHoldsForAnyFailuresAndNoMore(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pool := randomPool(t)
		got := Tolerate(pool, MaxEffort)
		var waves [][]string
		for _, node := range rapid.Permutation(Nodes(pool)).Draw(t, "order")[:got.Failures] {
			if len(waves) == 0 || rapid.Bool().Draw(t, "later") {
				waves = append(waves, nil)
			}
			waves[len(waves)-1] = append(waves[len(waves)-1], node)
		}
		if names := lose(pool, waves); names != nil {
			t.Fatalf("%+v, but losing %v strands %v", got, waves, names)
		}
		if !slices.ContainsFunc(pool, func(s Service) bool { return !s.BestEffort() }) {
			return
		}
		if names := lose(pool, got.Breaking); got.LowerBound || names == nil || !slices.Equal(names, got.Stranded) || len(slices.Concat(got.Breaking...)) != got.Failures+1 {
			t.Fatalf("%+v, and that strands %v", got, names)
		}
	})
}

func BenchmarkLongestSearch(b *testing.B) {
	var pool []Service
	for i := range 1000 {
		pool = append(pool, service(fmt.Sprint("s", i), "abcdefgh"[i%8:i%8+1], memory(1), memory(900), "a b c d e f g h"))
	}
	for b.Loop() {
		if !Tolerate(pool, MaxEffort).LowerBound {
			b.Fatal("the search ended")
		}
	}
}
