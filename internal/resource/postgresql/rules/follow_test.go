package rules

import "testing"

func history(t *testing.T, timeline uint32, text string) History {
	t.Helper()
	h, err := ParseHistory(timeline, text)
	if err != nil {
		t.Fatal(err)
	}
	return h
}

const (
	second = "1\t0/1000\tno recovery target specified\n"
	third  = second + "# baton: b promoted, X\n\n2\t0/5000\tno recovery target specified\n"
)

func TestRejoin(t *testing.T) {
	source := Source{System: 7, History: history(t, 3, third), Flushed: 0x9000, Oldest: 0x3000}
	on := func(timeline uint32, text string, at LSN, change func(*Local)) Local {
		l := Local{System: 7, History: history(t, timeline, text), Timeline: timeline, Replayed: at, Flushed: at}
		if change != nil {
			change(&l)
		}
		return l
	}
	for name, test := range map[string]struct {
		local Local
		want  Remedy
	}{
		"no database":                      {Local{}, Copy},
		"current":                          {on(3, third, 0x9000, nil), Stream},
		"stopped right at the fork":        {on(2, second, 0x5000, nil), Stream},
		"two promotions behind":            {on(1, "", 0x1000, nil), Stream},
		"a byte past the fork":             {on(2, second, 0x5001, nil), Rewind},
		"past an earlier fork":             {on(1, "", 0x2000, nil), Rewind},
		"past the fork, after a rewind":    {on(2, second, 0x5001, func(l *Local) { l.Rewound = true }), Copy},
		"past the fork, with the new file": {on(3, third, 0x5001, func(l *Local) { l.Timeline = 2 }), Rewind},
		"received past it, not replayed":   {on(2, second, 0x5000, func(l *Local) { l.Flushed = 0x5100 }), Stream},
		"a promotion that came to nothing": {on(2, second+"# baton: c promoted, Y\n", 0x5000, nil), Stream},
		"same number and place, by baton":  {on(3, second+"# baton: c promoted, Y\n2\t0/5000\tx\n", 0x6000, nil), Copy},
		"same number and place, by hand":   {on(3, second+"2\t0/5000\tx\n", 0x6000, nil), Copy},
		"a later timeline":                 {on(4, third+"3\t0/6000\tx\n", 0x6000, nil), Copy},
		"another second timeline":          {on(4, second, 0x1000, nil), Copy},
		"ahead on the same timeline":       {on(3, third, 0x9001, nil), Copy},
		"behind, and still replaying":      {on(2, second, 0x2000, nil), Stream},
		"behind, and starved":              {on(2, second, 0x2fff, func(l *Local) { l.Starved = true }), Copy},
		"starved, at the oldest WAL":       {on(2, second, 0x3000, func(l *Local) { l.Starved = true }), Stream},
		"position unknown":                 {on(2, second, 0, func(l *Local) { l.Timeline, l.Starved = 0, true }), Stream},
		"does not start":                   {on(3, third, 0, func(l *Local) { l.OffTimeline = true }), Copy},
		"half rewound":                     {Local{HalfRewound: true}, Copy},
		"condemned":                        {on(3, third, 0x9000, func(l *Local) { l.Condemned = true }), Copy},
		"another database, even condemned": {on(3, third, 0x9000, func(l *Local) { l.System, l.Condemned = 8, true }), Refuse},
	} {
		plan := Rejoin(test.local, source)
		if plan.Remedy != test.want || (plan.Why == "") != (test.want == Stream) || (plan.Fork != 0) != (test.want == Rewind) {
			t.Errorf("%s: got %+v, want remedy %d", name, plan, test.want)
		}
	}
}

func TestABrokenHistoryIsNoHistory(t *testing.T) {
	for _, text := range []string{"1\n", "x\t0/1\n", "1\t0-1\n", "1\t100000000/0\n"} {
		if _, err := ParseHistory(2, text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func TestPositions(t *testing.T) {
	if l, err := ParseLSN("A/16B3748"); err != nil || l != 0xA016B3748 || l.String() != "A/16B3748" {
		t.Errorf("got %v, %v", l, err)
	}
	if start, ok := SegmentStart("000000030000000A000000FE", 16<<20); !ok || start != 0xAFE000000 {
		t.Errorf("the segment starts at %v", start)
	}
	if _, ok := SegmentStart("00000003.history", 16<<20); ok {
		t.Error("a history file is taken for a segment")
	}
	if Extent(2, 1<<63).Compare(Extent(3, 1)) >= 0 || Extent(3, 900).Compare(Extent(3, 1000)) >= 0 {
		t.Error("extents should order by timeline, and then by position")
	}
}
