package status

import (
	"strings"
	"testing"

	"baton/internal/record"
)

func TestStalledCommitsAreNotFitAndHaveNoSuccessor(t *testing.T) {
	s := healthy()
	primary := s.Member(s.Active())
	primary.Database = record.Database{Driven: true, Run: "1", Primary: true}
	if r := Build("db", s); len(r.Successors) == 0 || !r.Members[0].FitActive || r.Members[0].Node != primary.Node {
		t.Fatalf("the group is not whole to begin with: %+v", r)
	}
	primary.Database.Stalled = "they wait for b"
	r := Build("db", s)
	if m := r.Members[0]; m.FitActive || m.HealthActive == record.Fit || len(r.Successors)+r.FailuresTolerated > 0 || r.Problems[0].Kind != CommitsStalled {
		t.Errorf("the report hides it: %+v", r)
	}
	if text := r.Text(); !strings.Contains(text, "commits are stalled: they wait for b") || strings.Contains(text, "can take over") {
		t.Errorf("the text hides it:\n%s", text)
	}
}
