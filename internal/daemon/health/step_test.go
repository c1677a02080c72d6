package health

import (
	"testing"
	"time"

	"baton/internal/resource"
)

func TestAStepFailsAfterADeadmanOfFailedChecksOrAtItsEnd(t *testing.T) {
	t.Parallel()
	var s stepState
	for _, check := range []struct {
		began, ended int64
		status       resource.Status
		want         StepResult
	}{
		{0, 0, resource.Status{State: resource.Running, Reason: "slow"}, StepResult{Passed: true, Reason: "slow"}},
		{20, 20, resource.Status{State: resource.Running}, StepResult{Passed: true}},
		{40, 41, resource.Status{Reason: "blip"}, StepResult{Passed: true, Failing: true}},
		{42, 42, resource.Status{State: resource.Running}, StepResult{Passed: true}},
		{62, 62, resource.Status{Reason: "first"}, StepResult{Passed: true, Failing: true}},
		{66, 67, resource.Status{Reason: "second"}, StepResult{Passed: true, Failing: true, Failed: true, Reason: "second"}},
		{68, 68, resource.Status{Reason: "third"}, StepResult{Passed: true, Failing: true, Failed: true, Reason: "second"}},
		{69, 69, resource.Status{State: resource.Running}, StepResult{Passed: true}},
		{70, 70, resource.Status{State: resource.Stopped, Reason: "gone"}, StepResult{Passed: true, Failing: true, Failed: true, Reason: "gone"}},
	} {
		if s.note(check.status, time.Unix(check.began, 0), time.Unix(check.ended, 0), 5*time.Second); s.StepResult != check.want {
			t.Fatalf("at %d s: got %+v, want %+v", check.ended, s.StepResult, check.want)
		}
	}
}
