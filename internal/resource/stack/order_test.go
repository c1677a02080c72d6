package stack

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"baton/internal/config"
	"baton/internal/record"
)

// list makes a step of each word. A capital is one that runs, and ? marks one whose probe cannot look.
func list(words string) (l List) {
	for word := range strings.FieldsSeq(words) {
		name, unknown := strings.CutSuffix(strings.ToLower(word), "?")
		e := Entry{Step: config.Step{Name: name}, State: record.StepStopped, Unknown: unknown}
		if word != strings.ToLower(word) {
			e.State = record.StepRunning
		}
		l = append(l, e)
	}
	return l
}

func words(l List) string {
	var all []string
	for _, e := range l {
		if e.MayRun() {
			e.Step.Name = strings.ToUpper(e.Step.Name)
		}
		all = append(all, e.Step.Name)
	}
	return strings.Join(all, " ")
}

func TestWalk(t *testing.T) {
	promote := func(plan string) *Order { return &Order{Replace: true, Plan: list(plan), To: len(list(plan))} }
	for _, test := range []struct {
		name, before string
		order        *Order // nil for a demotion
		fails        string
		did, after   string
	}{
		{"promotion", "a? b", promote("a b"), "", "+a +b", "A B"},
		{"first half", "", &Order{Replace: true, Plan: list("a b"), To: 1}, "", "+a", "A b"},
		{"failed start", "a b c?", promote("a b c"), "+b", "+a +b", "A B c"},
		{"start that cannot be recorded", "", promote("a b"), "note b", "+a", "A b"},
		{"inherited stack", "A B C", promote("a x c"), "", "-c -b +a +x +c", "A X C"},
		{"step found out of turn", "a B", promote("a b"), "", "-b +a +b", "A B"},
		{"removed stack", "A B", promote(""), "", "-b -a", ""},
		{"old step that does not stop", "A B", promote("x"), "-b", "-b", "A B"},
		{"restart", "A B C", &Order{Restart: true, From: 1, To: 3}, "", "-c -b +b +c", "A B C"},
		{"demotion", "A b? C d", nil, "", "-c -b -a", "a b c d"},
		{"failed stop", "A B C", nil, "-b", "-c -b", "A B c"},
	} {
		var did []string
		var durable List
		act := func(what string) error {
			if did = append(did, what); what == test.fails {
				return errors.New("no")
			}
			return nil
		}
		w := Walk{List: list(test.before), Actions: Actions{
			Start: func(e Entry) error {
				if i := durable.Index(e.Step.Name); i < 0 || !durable[i].MayRun() {
					t.Errorf("%s: %s starts before it is on record", test.name, e.Step.Name)
				}
				return act("+" + e.Step.Name)
			},
			Stop: func(e Entry) error { return act("-" + e.Step.Name) },
			Note: func(l List, mustLast bool) error {
				if !mustLast {
					return nil
				}
				if slices.ContainsFunc(l, func(e Entry) bool { return e.State == record.StepStarting && "note "+e.Step.Name == test.fails }) {
					return errors.New("the disk is full")
				}
				durable = l
				return nil
			},
		}}
		var err error
		if test.order == nil {
			err = w.StopAll()
		} else {
			err = w.Follow(*test.order)
		}
		if got := strings.Join(did, " "); got != test.did || words(w.List) != test.after || IsFailure(err) != (test.fails != "") {
			t.Errorf("%s: did %q and left %q, with %v; want %q and %q", test.name, got, words(w.List), err, test.did, test.after)
		}
	}
}

func TestAStopInDoubtStrikesNothingOff(t *testing.T) {
	stops := 0
	w := Walk{List: list("A B"), Doubt: errors.New("a start has survived"), Actions: Actions{
		Stop: func(Entry) error { stops++; return nil },
		Note: func(List, bool) error { return nil },
	}}
	if err := w.StopAll(); err != nil || stops != 2 || words(w.List) != "A B" {
		t.Errorf("%d stops left %q, with %v", stops, words(w.List), err)
	}
}

func TestMergeLosesNoStepThatMayRun(t *testing.T) {
	for _, test := range [][3]string{{"A b", "A B", "A B"}, {"A B", "A b", "A B"}, {"X y", "A b", "A b X"}, {"A b", "", "A b"}} {
		if got := words(list(test[0]).Merge(list(test[1]))); got != test[2] {
			t.Errorf("%q and %q make %q, want %q", test[0], test[1], got, test[2])
		}
	}
}
