package control

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"baton/internal/config"
	"baton/internal/record"
	"baton/lease"
)

// act is a request that does what the test says.
type act func() error

func (a act) run(context.Context, *Group, *record.Snapshot) (Result, error) { return Result{}, a() }

func outcomes(ctx context.Context, width int, tasks ...Task) (got []string) {
	(&Pool{Width: width}).Run(ctx, tasks, func(o Outcome) { got = append(got, fmt.Sprint(o.Service, ": ", o.Err)) })
	slices.Sort(got)
	return got
}

func TestWhatStopsAPoolsTasks(t *testing.T) {
	g := newStage(t).group(t, nil)
	task := func(name string, round int, leaves, enters string, err error) Task {
		return Task{Service: name, Request: act(func() error { return err }), round: round, leaves: leaves, enters: enters, group: g}
	}
	no := refusedf("no")
	for name, c := range map[string]struct {
		tasks []Task
		want  string
	}{
		"a refusal stops no other": {[]Task{task("s", 0, "", "", no), task("t", 1, "", "", nil)}, "s: no|t: <nil>"},
		"a silent etcd stops all":  {[]Task{task("s", 0, "", "", lease.ErrUnreachable), task("t", 0, "", "", nil)}, "s: " + lease.ErrUnreachable.Error()},
		"a move needs its room": {
			[]Task{task("s", 1, "b", "c", no), task("t", 1, "a", "b", nil), task("u", 2, "a", "b", nil), task("v", 2, "a", "c", nil)},
			"s: no|t: <nil>|u: refused, and nothing was changed: s has not left b, which may lack the memory for both|v: <nil>",
		},
	} {
		if got := strings.Join(outcomes(t.Context(), 1, c.tasks...), "|"); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}

	const width = 3
	var begun, running atomic.Int32
	full := make(chan struct{})
	wide := Task{group: g, Request: act(func() error {
		defer running.Add(-1)
		if running.Add(1) > width {
			t.Error("too many tasks run at once")
		}
		if begun.Add(1) == width {
			close(full)
		}
		<-full
		return nil
	})}
	if got := outcomes(t.Context(), width, slices.Repeat([]Task{wide}, 10)...); len(got) != 10 {
		t.Errorf("got %v", got)
	}
}

func TestWhichServicesARebalanceLeavesAlone(t *testing.T) {
	st := newStage(t)
	var fixed []string
	for _, edit := range []func(*snapshot){
		func(s *snapshot) { s.Control.Paused = true },
		func(s *snapshot) { s.Control.State = record.Ignored },
		func(s *snapshot) { s.Control.Maintenance = []string{"b"} },
		func(s *snapshot) { s.Term.InSync = []string{"a"} },
		func(s *snapshot) { s.Term.Home = "c" },
		func(s *snapshot) { s.Members[1].Active = record.Unfit },
		func(s *snapshot) { s.Members[0].Priority = 1 },
		func(s *snapshot) { s.Members[1].Priority, s.Members[0].Failback.On = 1, true },
	} {
		fixed = append(fixed, st.group(t, edit).Config.Service)
	}
	free := st.group(t, nil).Config.Service
	plan, err := (&Pool{Etcd: config.Etcd{Prefix: "/baton"}, Client: st.client}).Rebalance(t.Context())
	must(t, err)
	if !slices.Equal(plan.Fixed, fixed) || len(plan.Moves) != 1 || plan.Moves[0].Service != free || fmt.Sprint(plan.Nodes) != "[{a 9 8} {b 0 1}]" {
		t.Errorf("got %+v", plan)
	}
}

func TestAPlannedMoveIsRefusedOnceTheServiceHasMovedElsewhere(t *testing.T) {
	wantError(t, newStage(t).group(t, nil), plannedMove{"c", "b"}, Refused, "it has left c")
}
