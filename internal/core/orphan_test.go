package core

import (
	"testing"

	"baton/internal/record"
)

func TestAGuardCallsTheHolderStoppedOnlyOnProof(t *testing.T) {
	for name, c := range map[string]struct {
		served  bool
		outcome Outcome
		want    record.TermState
	}{
		"it saw a demotion succeed":            {true, Outcome{Demoted: true}, record.Released},
		"the term never served":                {false, Outcome{}, record.Released},
		"the demotion failed":                  {true, Outcome{MayBeActive: true, Failed: true}, record.Ended},
		"only the record knows that it served": {true, Outcome{}, record.Ended},
	} {
		s := &record.Snapshot{Term: heldBy("a")}
		s.Term.Story.Served = c.served
		next := AfterSupervisorDeath(s, s.Term.Holder, c.outcome).Term
		if next.State != c.want || (next.Suspect("a") == nil) != (c.want == record.Released) {
			t.Errorf("%s: the term is %s, with %v unproven; want it %s", name, next.State, next.Unproven, c.want)
		}
	}
}
