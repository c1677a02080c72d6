package placement

import "testing"

func TestWhichServicesCountBesideANewOne(t *testing.T) {
	// Three hosts have room for three such services, so for two and a failure.
	big := func(name, holder string, edit func(*Service)) Service {
		s := sized(name, holder, 6, 10)
		edit(&s)
		return s
	}
	takenAt := func(revision int64, first bool) func(*Service) {
		return func(s *Service) { s.Taken, s.Assignment.FirstStart = revision, first }
	}
	vacated := func(first bool) func(*Service) {
		return func(s *Service) { s.Assignment.From, s.Assignment.FirstStart = "b", first }
	}
	holding, asking := big("new", "c", takenAt(5, true)), sized("new", "", 6, 10).with(func(o *Offer) { o.Eligible, o.NoMargin = false, true })
	for name, c := range map[string]struct {
		own, other Service
		counts     bool
	}{
		"one that runs":                       {asking, sized("x", "b", 6, 10), true},
		"one that is failing over":            {asking, big("x", "", vacated(false)), true},
		"one that is stopped":                 {asking, big("x", "", vacated(false)).with(func(o *Offer) { o.Eligible = false }), false},
		"one that never had a term":           {asking, sized("x", "", 6, 10), false},
		"one that had to give way":            {asking, big("x", "", vacated(true)), false},
		"a new one that has its term":         {asking, big("x", "b", takenAt(9, true)), true},
		"a new one with an earlier term":      {holding, big("x", "b", takenAt(4, true)), true},
		"a new one with a later term":         {holding, big("m", "b", takenAt(6, true)), false},
		"in one transaction, an earlier name": {holding, big("m", "b", takenAt(5, true)), true},
		"in one transaction, a later name":    {holding, big("x", "b", takenAt(5, true)), false},
		"a later term of an older release":    {holding, big("x", "b", takenAt(6, false)), true},
	} {
		got := WithNew([]Service{sized("db", "a", 6, 10), c.own, c.other}, "new", "c", memory(6), 1)
		if counts := got.Failures == 0; counts != c.counts {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func TestANewServiceThatThePoolHasNotHeardOfHasNoSpareNode(t *testing.T) {
	if got := WithNew([]Service{plain("db", "a")}, "new", "c", resources{}, 1); got.Failures != 0 {
		t.Errorf("got %+v", got)
	}
}
