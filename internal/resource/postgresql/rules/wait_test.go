package rules

import (
	"slices"
	"strings"
	"testing"
	"time"
)

var words = strings.Fields

func TestOnlyAListOfAllIsAWaitList(t *testing.T) {
	for _, list := range []WaitList{nil, {Nobody}, {"db-1.example", "B"}} {
		if got, ok := ParseWaitList(list.Setting()); !ok || !slices.Equal(got, list) {
			t.Errorf("%q came back as %q", list, got)
		}
	}
	for _, setting := range []string{`FIRST 1 ("b","c")`, `ANY 2 ("b","c")`, "*", "b", `FIRST 0 ("b")`} {
		if _, ok := ParseWaitList(setting); ok {
			t.Errorf("%s is taken for a promise", setting)
		}
	}
}

func TestAtLeast(t *testing.T) {
	for _, test := range []struct {
		list  string
		least int
		want  string
	}{{"", 0, ""}, {Nobody, 0, ""}, {"", 1, Nobody}, {"b", 1, "b"}, {"b", 2, "b " + Nobody}, {Nobody + " b c", 2, "b c"}} {
		if got := WaitList(words(test.list)).AtLeast(test.least); !slices.Equal(got, words(test.want)) {
			t.Errorf("%q with at least %d is %q", test.list, test.least, got)
		}
	}
}

func TestPlanChange(t *testing.T) {
	for _, test := range [][6]string{
		// in force, wanted, promised; kept, leaving, joining
		{Nobody, "b c", "", "", "", "b c"},
		{"c b", "b c d", "b c", "c b", "", "d"},
		{"b c", "c", "c", "c", "b", ""},
		{"b c", "", "", "", "b c", ""},
		{"b c", "b c", "", "b c", "", ""},
		{Nobody, "b c", "c", "c", "", "b"},
		{Nobody + " b", "b", "b", "b", "", ""},
	} {
		got := PlanChange(words(test[0]), words(test[1]), words(test[2]))
		if !slices.Equal(got.Kept, words(test[3])) || !slices.Equal(got.Leaving, words(test[4])) || !slices.Equal(got.Joining, words(test[5])) {
			t.Errorf("%q gives %+v", test, got)
		}
	}
}

func sender(name string, priority int, flushed LSN) Sender {
	return Sender{Name: name, Streaming: true, Priority: priority, Flushed: flushed}
}

func TestSendersFollowAList(t *testing.T) {
	b, c := sender("b", 1, 9), sender("c", 2, 9)
	for name, test := range map[string]struct {
		senders Senders
		want    bool
	}{
		"all":                         {Senders{c, b}, true},
		"beside a backup":             {Senders{b, c, {Name: "pg_basebackup"}, sender("d", 0, 1)}, true},
		"one is missing":              {Senders{b}, false},
		"one has an earlier list":     {Senders{b, sender("c", 3, 9)}, false},
		"one that left has not heard": {Senders{b, c, sender("d", 3, 9)}, false},
		"a namesake":                  {Senders{b, c, sender("B", 1, 9)}, false},
	} {
		if got := test.senders.Follow(WaitList{"b", "c"}); got != test.want {
			t.Errorf("%s: %v", name, got)
		}
	}
}

func TestBreach(t *testing.T) {
	both, b := `FIRST 2 ("b","c")`, sender("b", 1, 9)
	for _, test := range []struct {
		promised, names, commit string
		senders                 Senders
		breach                  bool
	}{
		{"b c", both, "on", nil, false},
		{"b", both, "remote_apply", Senders{b}, false},
		{"", "", "off", nil, false},
		{"b", "", "on", nil, true},
		{"b", `FIRST 1 ("c")`, "on", nil, true},
		{"b c", `FIRST 1 ("b","c")`, "on", nil, true},
		{"b", both, "remote_write", nil, true},
		{"b", both, "local", nil, true},
		{"b c", both, "on", Senders{b, sender("B", 1, 9)}, true},
	} {
		if why := Breach(words(test.promised), test.names, test.commit, test.senders); (why != "") != test.breach {
			t.Errorf("%+v: %q", test, why)
		}
	}
}

func TestProgress(t *testing.T) {
	const step, absent = 500 * time.Millisecond, 0
	for name, test := range map[string]struct {
		promised         bool
		primary, standby []LSN
		elapsed          time.Duration
		want             string // a letter for each look: kept or not
	}{
		"idle":               {true, []LSN{9}, []LSN{9}, step, "yyyyyyyyy"},
		"stuck":              {true, []LSN{9, 20}, []LSN{9}, step, "yyyyyyy--"},
		"stuck, and freed":   {true, []LSN{9, 20}, []LSN{9, 9, 9, 9, 9, 9, 9, 9, 20}, step, "yyyyyyy-y"},
		"slow, but moving":   {true, []LSN{1 << 40}, []LSN{1, 2, 3, 4, 5, 6, 7, 8, 9}, step, "yyyyyyyyy"},
		"gone while idle":    {true, []LSN{9}, []LSN{9, absent}, step, "yyyyyy---"},
		"slow to reconnect":  {true, []LSN{9}, []LSN{absent, absent, absent, 9}, step, "yyyyyyyyy"},
		"nobody was looking": {true, []LSN{9}, []LSN{9, absent, 9}, time.Hour, "yyyy"},
		"new, and far":       {false, []LSN{1 << 40}, []LSN{1, 2, 3, 1<<40 - 1}, step, "---y"},
		"new, near, stuck":   {false, []LSN{20}, []LSN{9}, step, "---"},
		"new, and absent":    {false, []LSN{9}, []LSN{absent, 9}, step, "-y"},
	} {
		var p Progress
		got := ""
		for i := range len(test.want) {
			at := func(series []LSN) LSN { return series[min(i, len(series)-1)] }
			var senders Senders
			if at(test.standby) != absent {
				senders = Senders{sender("b", 1, at(test.standby))}
			}
			var promised []string
			if test.promised {
				promised = []string{"b"}
			}
			got += map[int]string{0: "-", 1: "y"}[len(p.Look(test.elapsed, at(test.primary), senders, []string{"b"}, promised))]
		}
		if got != test.want {
			t.Errorf("%s: %s, want %s", name, got, test.want)
		}
	}
}

func TestSlotNamesAreValidAndDistinct(t *testing.T) {
	seen := map[string]bool{}
	for _, node := range []string{"db-1", "db.1", "db_1", "DB_1", strings.Repeat("x", 63), strings.Repeat("x", 62) + "y"} {
		name := SlotName(node)
		if seen[name] || len(name) > 63 || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789_") != "" {
			t.Errorf("%s gets %s", node, name)
		}
		seen[name] = true
	}
}

func TestRestartOrder(t *testing.T) {
	running := Limits{"max_connections": 100, "max_wal_senders": 10}
	for want, wanted := range map[string]Limits{
		"b c a":     {"max_connections": 200},
		"a b c":     {"max_connections": 50, "max_wal_senders": 10},
		"b c a b c": {"max_connections": 200, "max_wal_senders": 5},
	} {
		if got := RestartOrder("a", []string{"b", "c"}, running, wanted); !slices.Equal(got, words(want)) {
			t.Errorf("%v: %v, want %s", wanted, got, want)
		}
	}
	if lacking := running.Lacking(Limits{"max_connections": 100, "max_wal_senders": 11}); len(lacking) != 1 || lacking["max_wal_senders"] != 11 {
		t.Errorf("lacking %v", lacking)
	}
}

func TestAStandbyThatDoesNotReplayStallsOnlyRemoteApply(t *testing.T) {
	for level, want := range map[string]int{"on": 1, "remote_apply": 0} {
		var p Progress
		keeping := []string{"b"}
		for flushed := LSN(100); flushed < 110; flushed++ {
			senders := Senders{{Name: "b", Streaming: true, Flushed: flushed, Replayed: 100}}
			keeping = p.Look(longestStep, flushed, senders.Confirming(level), []string{"b"}, keeping)
		}
		if len(keeping) != want {
			t.Errorf("with %s, %v keep up", level, keeping)
		}
	}
}

func TestOnlyAFreshPrimarysListIsAboutToEmpty(t *testing.T) {
	for _, c := range []struct {
		list  WaitList
		least int
		want  bool
	}{{WaitList{Nobody}, 0, true}, {WaitList{Nobody}, 1, false}, {nil, 0, false}, {WaitList{"b"}, 0, false}, {WaitList{Nobody, "b"}, 0, false}} {
		if c.list.AboutToEmpty(c.least) != c.want {
			t.Errorf("%+v is misjudged", c)
		}
	}
}
