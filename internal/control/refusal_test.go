package control

import (
	"testing"
	"time"

	"baton/internal/record"
)

func dead(s *snapshot) { s.Members = nil }

func TestRefusalsGiveTheNextStepAndWriteNothing(t *testing.T) {
	st := newStage(t)
	for _, c := range []struct {
		request     Request
		cause, step string
		edit        func(*snapshot)
	}{
		{Switchover{To: "z"}, `no node "z"`, "a, b", nil},
		{Maintenance{Node: "z", On: true}, `no node "z"`, "a, b", nil},
		{RemoveNode{"z"}, `no node "z"`, "a, b", nil},
		{Switchover{To: "b", Force: true}, "b is unfit (no disk)", "Mend the service", func(s *snapshot) { s.Members[1].Active, s.Members[1].HealthDetail = record.Unfit, "no disk" }},
		{Switchover{To: "b"}, "b is not in sync", "--to b --force", func(s *snapshot) { s.Term.InSync = []string{"a"} }},
		{Switchover{}, "b is in maintenance", "`baton maintenance b off`", func(s *snapshot) { s.Control.Maintenance = []string{"b"} }},
		{Switchover{To: "b"}, "not running on b", "`baton run`", func(s *snapshot) { s.Members = s.Members[:1] }},
		{Switchover{}, "already handing over to b", "Try again", func(s *snapshot) { s.Term.Move.To = "b" }},
		{Switchover{}, "paused", "`baton resume`", func(s *snapshot) { s.Control.Paused = true }},
		{Switchover{}, "set to stopped", "`baton set started`", func(s *snapshot) { s.Control.State = record.Stopped }},
		{Switchover{}, "frozen on a", "`baton fence a --confirm`", func(s *snapshot) { s.Term.Frozen, s.Members = true, s.Members[1:] }},
		{Switchover{}, "b is down", "`baton run`", func(s *snapshot) { s.Members = s.Members[:1] }},
		{Switchover{To: "b"}, "on a, become_clustered failed", "Mend that", func(s *snapshot) {
			s.Term.InSync, s.Members[0].ClusterHookFails, s.Members[0].Trouble = []string{"a"}, true, "become_clustered failed"
		}},
		{Switchover{To: "b"}, "unfit as standby: no stream", "Mend that", func(s *snapshot) {
			s.Term.InSync, s.Members[1].Standby, s.Members[1].HealthDetail = []string{"a"}, record.Unfit, "no stream"
		}},
		{Switchover{To: "b"}, "b never gets in sync", "--force", func(s *snapshot) { s.Members[1].Async = true }},
		{Switchover{To: "b"}, "b is starting", "Wait for the first health check", func(s *snapshot) { s.Members[1].Active = record.Starting }},
		{Maintenance{Node: "a", On: true}, "no other node", "`baton set stopped`", func(s *snapshot) { s.Members = s.Members[:1] }},
		{SetState{record.Started}, "error state: no disk", "`baton set disabled`", func(s *snapshot) { s.Term.Release(""); s.Term.Error = "no disk" }},
		{RemoveNode{"b"}, "still running on b", "Stop it", nil},
		{RemoveNode{"a"}, "not proven stopped", "`baton fence a --confirm`", dead},
		{RemoveNode{"a"}, "only a has", "--force", func(s *snapshot) { dead(s); s.Term.Release(""); s.Term.InSync = []string{"a"} }},
		{RemoveService{}, "still running on a, b", "Stop it", nil},
		{RemoveService{}, "a is not proven stopped", "`baton fence a --confirm`", dead},
		{RemoveService{}, "a is not proven stopped", "`baton fence a --confirm`", func(s *snapshot) { dead(s); s.Term.End("") }},
		{Switchover{}, "set to ignored", "`baton set started`", func(s *snapshot) { s.Control.State = record.Ignored }},
		{Switchover{}, "not settled", "nothing to move yet", func(s *snapshot) { s.Term.Serving = false }},
		{Switchover{To: "b"}, "b ", "never takes the role", func(s *snapshot) { s.Members[1].WitnessOnly = true }},
		{Maintenance{Node: "a", On: true}, "frozen on a (it is waiting for its gate)", "Try again", func(s *snapshot) { s.Term.Frozen, s.Members[0].Waiting = true, "waiting for its gate" }},
		{SetState{record.Error}, `"error" is not one of`, "started, stopped", nil},
		{SetState{}, `"" is not one of`, "started, stopped", nil},
		{Fence{Node: "z", Confirm: true}, `no node "z"`, "a, b", nil},
		{Fence{Node: "a", Confirm: true}, "still renews its lease", "power it off", nil},
	} {
		g := st.group(t, c.edit)
		g.Timeout = 10 * time.Millisecond
		before := read(t, g).Revision
		wantError(t, g, c.request, Refused, c.cause, c.step)
		if read(t, g).Revision != before {
			t.Errorf("%#v wrote to etcd", c.request)
		}
	}
}

func TestEveryRequestNeedsTheServiceAndEtcd(t *testing.T) {
	st := newStage(t)
	cfg := st.group(t, nil).Config
	cfg.Service = "absent"
	g := New(cfg, st.client)
	requests := []Request{
		Switchover{}, Maintenance{Node: "a"}, SetState{record.Stopped}, Pause{}, Resume{}, Fence{Node: "a", Confirm: true}, RemoveNode{"a"}, RemoveService{},
	}
	for _, r := range requests {
		wantError(t, g, r, Refused, `no service "absent"`, "the services are: db1.")
	}
	st.client.Close()
	for _, r := range requests {
		wantError(t, g, r, Failed)
	}
}
