package status

import (
	"slices"
	"strings"
	"testing"
	"time"

	"baton/internal/record"
)

func TestMembersThatDifferAreNamedWithTheKeyAndEachValue(t *testing.T) {
	type member = record.Member
	cases := map[string]func(a, b *member){
		"takeover (a: in_sync; b: any)":               func(a, b *member) { a.Takeover, b.Takeover = record.TakeoverInSync, record.TakeoverAny },
		"vip.addresses (a: 192.0.2.9; b: none)":       func(a, _ *member) { a.Addresses = "192.0.2.9" },
		"failover_timeout (a: 1s; b: 0s)":             func(a, _ *member) { a.Timings.FailoverTimeout = time.Second },
		"lease_ttl (a: 1s; b: 0s)":                    func(a, _ *member) { a.Timings.LeaseTTL = time.Second },
		"outage_grace (a: unlimited; b: 0s)":          func(a, _ *member) { a.Timings.Grace = record.Unlimited },
		"fence.wait (a: 1s; b: 0s)":                   func(a, _ *member) { a.Fencing.Wait = time.Second },
		"fence.watchdog (a: timeout 5s; b: not set)":  func(a, _ *member) { a.Fencing.Watchdog = 10 * time.Second },
		"fence.ports (a: set; b: not set)":            func(a, _ *member) { a.Fencing.Gate = true },
		"hooks.trigger_fence (a: set; b: not set)":    func(a, _ *member) { a.CanFence = true },
		"hooks.become_clustered (a: set; b: not set)": func(a, b *member) { a.ClusterHook, b.ClusterHook = "1f", record.NoHook },
	}
	if len(cases) != len(sharedSettings) {
		t.Errorf("there are %d cases for %d settings", len(cases), len(sharedSettings))
	}
	for want, edit := range cases {
		s := healthy()
		edit(&s.Members[0], &s.Members[1])
		r := Build("db", s)
		if len(r.Warnings) != 1 || !strings.Contains(r.Warnings[0], want) || !slices.Equal(r.Differing, strings.Fields(want)[:1]) {
			t.Errorf("got %q and %q, want only %q", r.Differing, r.Warnings, want)
		}
		s.Members[1].WitnessOnly = true
		if got := Build("db", s).Warnings; len(got) != 0 {
			t.Errorf("a witness_only node needs no such setting, but got %q", got)
		}
	}
}

func TestHookTextAndOlderMembersAreNoDisagreement(t *testing.T) {
	for _, hooks := range [][2]record.Digest{{"1f", "2e"}, {"1f", ""}, {record.NoHook, ""}} {
		s := healthy()
		s.Members[0].ClusterHook, s.Members[1].ClusterHook = hooks[0], hooks[1]
		if got := Build("db", s).Warnings; len(got) != 0 {
			t.Errorf("%q: got %q", hooks, got)
		}
	}
}
