package systemd

import (
	"context"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/sys/sdunit"
)

// tests/packaging runs this kind against a real systemd.

func TestSilenceIsNeverTakenForAStop(t *testing.T) {
	t.Parallel()
	missing, silent := filepath.Join(t.TempDir(), "bus"), filepath.Join(t.TempDir(), "bus")
	listener, err := net.Listen("unix", silent)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	for _, socket := range []string{missing, silent} {
		u := newOn(t.Context(), "unix:path="+socket, config.Step{Unit: "db"}, resource.Host{})
		briefly := func() context.Context {
			ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
			t.Cleanup(cancel)
			return ctx
		}
		const want = "cannot ask systemd about db.service"
		for _, err := range []error{u.Start(briefly()), u.Stop(briefly())} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v", err)
			}
		}
		for _, status := range []resource.Status{u.Probe(briefly()), u.Check(briefly())} {
			if status.State != resource.Failed || !strings.Contains(status.Reason, want) {
				t.Errorf("got %+v", status)
			}
		}
		if traits, found := u.Describe(briefly()); len(found) != 1 || !found[0].Warning || traits.StopTimeout < 95*time.Second || !traits.Guessed {
			t.Errorf("the settings must load, with a warning and time for a usual stop; got %+v and %+v", found, traits)
		}
		if found := u.Preflight(briefly()); len(found) != 1 || found[0].Warning {
			t.Errorf("the check must fail; got %+v", found)
		}
	}
}

func TestStepsThatNoHostCouldRun(t *testing.T) {
	t.Parallel()
	for want, step := range map[string]config.Step{"a .slice unit": {Unit: "db.slice"}, "set User=": {Unit: "db", User: "postgres"}} {
		_, found := newOn(t.Context(), "", step, resource.Host{}).Describe(t.Context())
		if len(found) != 1 || found[0].Warning || !strings.Contains(found[0].Text, want) {
			t.Errorf("%+v: got %+v", step, found)
		}
	}
}

func TestTimeoutsOutlastTheUnits(t *testing.T) {
	t.Parallel()
	const century = 100 * 365 * 24 * time.Hour
	for _, test := range []struct {
		facts       sdunit.Facts
		start, stop time.Duration
	}{
		{sdunit.Facts{}, 0, 0},
		{sdunit.Facts{TimeoutStart: 90 * time.Second, TimeoutStop: 5 * time.Second, StopCommands: 1}, 95 * time.Second, 15 * time.Second},
		{sdunit.Facts{TimeoutStart: century, TimeoutStop: century, StopCommands: 9}, longest + margin, longest + margin},
	} {
		if start, stop := timeouts(test.facts); start != test.start || stop != test.stop {
			t.Errorf("%+v: got %v and %v", test.facts, start, stop)
		}
	}
}

func TestATimeoutThatTheUnitOutlastsIsWarnedOf(t *testing.T) {
	t.Parallel()
	facts := sdunit.Facts{TimeoutStop: 90 * time.Second, KillMode: "mixed"}
	for timeout, want := range map[time.Duration]int{0: 0, 10 * time.Second: 1, 90 * time.Second: 0} {
		if found := oddTimeouts("db.service", facts, timeout); len(found) != want {
			t.Errorf("with a timeout of %v, got %+v", timeout, found)
		}
	}
}
