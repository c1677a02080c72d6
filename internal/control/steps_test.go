package control

import (
	"testing"
	"time"

	"baton/internal/config"
	"baton/internal/record"
)

func TestTheUsualTimeoutAllowsForTheStepsOwn(t *testing.T) {
	cfg := config.Config{Stack: config.Stack{{Kind: config.StepOCF}}, Fence: config.Fence{Wait: 10 * time.Second}}
	s := &record.Snapshot{Members: []record.Member{{Profile: record.Profile{Fencing: record.Fencing{Wait: 70 * time.Second}}}}}
	for given, want := range map[time.Duration]time.Duration{time.Minute: 3 * time.Minute, time.Second: time.Second, 0: 0} {
		g := &Group{Config: cfg, Timeout: given, usual: time.Minute}
		if got := g.allowForSteps(s).Timeout; got != want {
			t.Errorf("a timeout of %v became %v, want %v", given, got, want)
		}
	}
}
