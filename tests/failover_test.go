package tests

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// wantOneMove fails unless every address went from old to next, off before on, and did nothing else.
func wantOneMove(t *testing.T, g *harness.Group, old, next *harness.Node) {
	t.Helper()
	want := []string{"+" + old.Name, "-" + old.Name, "+" + next.Name}
	for _, addr := range g.Addresses {
		if got := g.History().Of(addr).Moves(); !slices.Equal(got, want) {
			t.Errorf("%s moved %v, want %v", addr, got, want)
		}
	}
}

// wantTakeoverHooks compares the promotions, demotions and fences so far.
func wantTakeoverHooks(t *testing.T, g *harness.Group, want ...string) {
	t.Helper()
	got := g.Hooks().Of(harness.BecomeActive, harness.BecomeStandby, harness.TriggerFence).Names()
	if !slices.Equal(got, want) {
		t.Errorf("hooks ran as %v, want %v", got, want)
	}
}

func TestFailoverOnCleanStop(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{})
	client := g.StartClient(g.Addresses[0])
	old := g.WaitSteady()
	g.WaitAnswer(client, old)
	before := g.Status()

	old.Stop()
	next := g.WaitSuccessor(old)
	g.WaitAnswer(client, next)

	wantOneMove(t, g, old, next)
	wantTakeoverHooks(t, g, old.Name+":become_active", old.Name+":become_standby_from_active", next.Name+":become_active")
	after, env := g.Status(), g.WaitHook(next, harness.BecomeActive, 1).Env
	if after.Term <= before.Term || env["BATON_TERM"] != strconv.FormatUint(after.Term, 10) || env["BATON_PREVIOUS"] != old.Name {
		t.Errorf("the term went from %d to %d, and become_active saw %v", before.Term, after.Term, env)
	}
	if leader := strings.TrimSpace(g.MustRun("leader")); leader != next.Name {
		t.Errorf("leader printed %q, want %q", leader, next)
	}
	g.Wait("the stopped node to leave no process", func() bool { return len(old.PIDs()) == 0 })
}

func TestFailoverOnCutAndRejoinAsStandby(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string]harness.Settings{"witnesses": harness.RoomyTimings(), "lease": leaseRuleOnly()} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Settings: settings})
			client := g.StartClient(g.Addresses[0])
			old := g.WaitSteady()
			g.WaitAnswer(client, old)

			old.Cut()
			next := g.WaitSuccessor(old)
			g.WaitAnswer(client, next)
			if demotion := g.WaitHook(old, harness.BecomeStandby, 1); !demotion.OK() {
				t.Errorf("the demotion exited with status %d", demotion.Status)
			}

			old.Heal()
			g.WaitStandby(old)
			if active := g.WaitSteady(); active != next {
				t.Errorf("%s is active after the heal, want %s", active, next)
			}
			wantOneMove(t, g, old, next)
		})
	}
}

func TestFailoverOnPowerOff(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{EtcdMembers: 3})
	client := g.StartClient(g.Addresses[0])
	old := g.WaitSteady()
	g.WaitAnswer(client, old)

	old.PowerOff()
	next := g.WaitSuccessor(old)
	g.WaitAnswer(client, next)
	wantTakeoverHooks(t, g, old.Name+":become_active", next.Name+":trigger_fence", next.Name+":become_active")
	if target := g.WaitHook(next, harness.TriggerFence, 1).Env["BATON_FENCE_TARGET"]; target != old.Name {
		t.Errorf("the fence was for %q, want %q", target, old)
	}

	old.PowerOn()
	old.Start()
	g.WaitStandby(old)
	g.WaitSteady()
	wantOneMove(t, g, old, next)
}

func TestFailoverMovesSeveralAddressesOfBothFamilies(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{
		Addresses: []netip.Addr{lab.Floating4(0), lab.Floating4(1), lab.Floating6(0), lab.Floating6(1)},
		Settings:  harness.RoomyTimings(),
	})
	old := g.WaitSteady()
	var clients []*lab.Client
	for _, addr := range g.Addresses {
		client := g.StartClient(addr)
		g.WaitAnswer(client, old)
		clients = append(clients, client)
	}
	sniffer := g.Sniff()

	old.Cut()
	next := g.WaitSuccessor(old)
	for i, addr := range g.Addresses {
		g.WaitAnswer(clients[i], next)
		// The client would find its way in the end even without one.
		g.Wait("an announcement of "+addr.String(), func() bool {
			return slices.ContainsFunc(sniffer.Announcements(), func(a lab.Announcement) bool {
				return a.Addr == addr && a.Host == next.Name
			})
		})
	}
	wantOneMove(t, g, old, next)
}

func TestFailoverWithHooksOnly(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{HooksOnly: true})
	first := g.WaitSteady()
	first.Stop()
	second := g.WaitSuccessor(first)
	first.Start()
	g.WaitSteady()
	second.PowerOff()
	third := g.WaitSuccessor(second)

	wantTakeoverHooks(t, g, first.Name+":become_active", first.Name+":become_standby_from_active",
		second.Name+":become_active", third.Name+":trigger_fence", third.Name+":become_active")
	for _, run := range g.Hooks() {
		if vips := run.Env["BATON_VIPS"]; vips != "" {
			t.Errorf("%s saw BATON_VIPS=%q", run, vips)
		}
	}
}
