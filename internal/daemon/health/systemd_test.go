package health

import (
	"context"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestUnitStates(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		state   unitState
		verdict Verdict
		phrase  string
	}{
		{unitState{load: "loaded", active: "active", sub: "running"}, Pass, ""},
		{unitState{load: "not-found", active: "active", sub: "running"}, Pass, ""}, // its file was removed
		{unitState{load: "loaded", active: "reloading", sub: "reload", hasJob: true}, Pass, ""},
		{unitState{load: "loaded", active: "activating", sub: "auto-restart"}, Fail, "about to start"},
		{unitState{load: "loaded", active: "failed", sub: "failed-before-auto-restart"}, Fail, "about to start"},
		{unitState{load: "loaded", active: "inactive", sub: "dead", hasJob: true}, Fail, "about to start"},
		{unitState{load: "loaded", active: "deactivating", sub: "stop-post"}, Fail, "deactivating"},
		{unitState{load: "loaded", active: "failed", sub: "failed"}, Ended, "is failed"},
		{unitState{load: "masked", active: "inactive", sub: "dead"}, Ended, "masked"},
		{unitState{load: "not-found", active: "inactive", sub: "dead"}, Ended, "knows no unit"},
	} {
		if got := test.state.outcome("db.service"); got.Verdict != test.verdict || !strings.Contains(got.Detail, test.phrase) {
			t.Errorf("%+v: got %v", test.state, got)
		}
	}
}

func TestUnitWithAMissingOrSilentBus(t *testing.T) {
	t.Parallel()
	socket := filepath.Join(t.TempDir(), "bus")
	u := &unit{life: t.Context(), name: "db.service", bus: "unix:path=" + socket}
	wantOutcome(t, u.check, NoAnswer, "is D-Bus running?")
	silent, err := net.Listen("unix", socket)
	must(t, err)
	defer silent.Close()
	wantOutcome(t, func(ctx context.Context) Outcome {
		ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		return u.check(ctx)
	}, NoAnswer, "no answer in time")
}
