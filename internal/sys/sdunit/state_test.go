package sdunit

import (
	"strings"
	"testing"
)

func TestPhases(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		state  State
		phase  Phase
		phrase string
	}{
		{State{Load: "loaded", Active: "active", Sub: "running"}, Running, ""},
		{State{Load: "not-found", Active: "active", Sub: "running"}, Running, ""}, // its file was removed
		{State{Load: "loaded", Active: "reloading", Sub: "reload", Job: 7}, Running, ""},
		{State{Load: "loaded", Active: "activating", Sub: "auto-restart"}, Changing, "about to start"},
		{State{Load: "loaded", Active: "failed", Sub: "failed-before-auto-restart"}, Changing, "about to start"},
		{State{Load: "loaded", Active: "inactive", Sub: "dead", Job: 7}, Changing, "about to start"},
		{State{Load: "loaded", Active: "deactivating", Sub: "stop-post"}, Changing, "deactivating"},
		{State{Load: "loaded", Active: "failed", Sub: "failed"}, Ended, "is failed"},
		{State{Load: "masked", Active: "inactive", Sub: "dead"}, Ended, "masked"},
		{State{Load: "not-found", Active: "inactive", Sub: "dead"}, Ended, "knows no unit"},
	} {
		if phase, reason := test.state.Phase("db.service"); phase != test.phase || !strings.Contains(reason, test.phrase) {
			t.Errorf("%+v: got %v, %q", test.state, phase, reason)
		}
	}
}
