package web

import (
	"log/slog"
	"testing"

	"baton/internal/core"
)

func TestFailedStepCountsThoughNoHookIsSet(t *testing.T) {
	s, err := Listen("127.0.0.1:0", slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	s.Serve()
	m := s.Meter("db", func(core.Hook) bool { return false })
	for id, ok := range map[uint64]bool{1: true, 2: false} {
		m.Step(core.Tick{}, []core.Order{core.RunHook{ID: id, Hook: core.BecomeActive}})
		m.Step(core.HookDone{ID: id, OK: ok, InStack: !ok}, nil)
	}
	for _, name := range []string{"runs", "failures"} {
		want(t, s.listener.Addr().String(), "GET /metrics", 200, "baton_hook_"+name+`_total{hook="become_active",service="db"} 1`)
	}
}
