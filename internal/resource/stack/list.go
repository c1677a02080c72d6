// Package stack is a host's account of its steps, and the order in which they start and stop.
//
// The account, and not the settings, says what a demotion must stop. A step is entered in it with all
// its parameters before it starts, and struck off only when its stop has succeeded.
package stack

import (
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"baton/internal/config"
	"baton/internal/record"
)

// Entry is one step on this host. It is stored in run_dir, where a later release must be able to read it.
type Entry struct {
	Step config.Step `json:"step"`
	// Dir is the working directory of its commands.
	Dir    string           `json:"dir"`
	State  record.StepState `json:"state"`
	Reason string           `json:"reason,omitempty"`
	// Unknown marks a stopped step for which only the lack of a record speaks, since its probe cannot be sure.
	Unknown bool `json:"unknown,omitempty"`
	// StopFailed lets corrected settings have the next try.
	StopFailed bool `json:"stop_failed,omitempty"`
}

// MayRun reports whether any of the step may be running.
func (e Entry) MayRun() bool { return e.State != record.StepStopped }

// IsReplicated reports whether the step is a resource.Replicated.
func (e Entry) IsReplicated() bool { return e.Step.Kind == config.StepPostgreSQL }

// Same reports whether both stand for the same thing.
func (e Entry) Same(other Entry) bool { return e.Dir == other.Dir && e.Step.Same(other.Step) }

// List is the steps in the order in which they start. It is shared, so a change makes a copy.
type List []Entry

// Configured returns the steps of the settings, all stopped. A witness has none.
func Configured(cfg config.Config) (l List) {
	if cfg.WitnessOnly {
		return nil
	}
	for _, step := range cfg.Stack.Resources() {
		l = append(l, Entry{Step: step, Dir: cfg.Dir, State: record.StepStopped})
	}
	return l
}

// MayRun reports whether any step may be running.
func (l List) MayRun() bool { return slices.ContainsFunc(l, Entry.MayRun) }

// Index returns the place of the step with that name, or -1.
func (l List) Index(name string) int {
	return slices.IndexFunc(l, func(e Entry) bool { return e.Step.Name == name })
}

// StopTime is the sum of the stops' timeouts.
func (l List) StopTime() (sum time.Duration) {
	for _, e := range l {
		sum += e.Step.Traits.StopTimeout
	}
	return sum
}

// UsesStorage reports whether a step uses a disk that other hosts can reach.
func (l List) UsesStorage() bool {
	return slices.ContainsFunc(l, func(e Entry) bool { return e.Step.Traits.Storage })
}

// Merge returns an account that covers both: a step may run if either says so. stored is the one from run_dir, which
// is written before each start and so knows of a later promotion. It may have missed a stop, which is then repeated.
func (l List) Merge(stored List) List {
	merged := slices.Clone(stored)
	for _, e := range l {
		switch i := slices.IndexFunc(merged, e.Same); {
		case i < 0 && (e.MayRun() || len(stored) == 0):
			merged = append(merged, e)
		case i >= 0 && e.MayRun():
			merged[i] = e
		}
	}
	return merged
}

// MaxFileBytes is above what the limits on the settings allow.
const MaxFileBytes = 64 << 20

// Read returns the account that Encode wrote to a file.
func Read(path string) (List, error) {
	text, err := config.ReadFile(path, MaxFileBytes)
	var l List
	if err == nil {
		err = json.Unmarshal(text, &l)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", path, err)
	}
	return l, nil
}

// Encode returns the account as it is stored. It may hold secrets.
func (l List) Encode() ([]byte, error) { return json.Marshal(l) }
