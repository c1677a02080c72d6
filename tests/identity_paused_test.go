//go:build long || system

package tests

import (
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"baton/internal/sim/lab"
	"baton/internal/sys/hostlock"
	"baton/tests/harness"
	"baton/vip"
)

func TestPausedRestartRefusesWhatWouldAbandonTheTerm(t *testing.T) {
	t.Parallel()
	for name, opts := range map[string]harness.Options{"address": {Nodes: 2}, "hooks only": {Nodes: 2, HooksOnly: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, a, _ := groupLedByA(t, opts)
			g.MustRun("pause")
			a.Stop()
			g.Undisturbed(0, func() {
				for _, change := range []struct {
					key      string
					to, back any
					want     string
				}{
					{"node", "a.example.com", "a", "`node: a`"},
					{"service", "other", harness.Service, "`service: svc`"},
					{"etcd.prefix", "/other", nil, "`etcd.prefix: /baton`"},
					{"witness_only", true, nil, "`witness_only: false`"},
					{"hooks.become_standby_from_active", nil, a.HookCommand(harness.BecomeStandby), "put this hook back"},
				} {
					a.Set(harness.Settings{change.key: change.to})
					for range 2 { // the first refusal must not hide the cause from the second
						r := a.Run("run")
						if r.Code != 2 {
							t.Fatalf("with %s changed, want exit status 2 from %s", change.key, r)
						}
						wantPhrases(t, r.Stderr, change.want)
					}
					a.Set(harness.Settings{change.key: change.back})
				}
				a.Start()
				g.WaitStatus("a to be back", func(s harness.Status) bool { return s.Member(a).FitActive })
				g.MustRun("resume")
				g.WaitSteady()
			})
		})
	}
}

func TestPausedRestartWithoutRunDirKeepsTheTerm(t *testing.T) {
	t.Parallel()
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2})
	g.MustRun("pause")
	a.Stop()
	g.Must(os.RemoveAll(a.RunDir))
	wantNothingMoves := func() {
		a.Start()
		g.WaitStatus("a to be back", func(s harness.Status) bool { return s.Member(a).FitActive })
		g.MustRun("resume")
		g.WaitSteady()
	}
	g.Undisturbed(0, wantNothingMoves)
	wantPhrases(t, a.Log(), "run_dir has no record of these pinned addresses")

	a.Kill(harness.Supervisor)
	g.WaitActive(b)
	wantRuns(t, g, a, harness.BecomeStandby, 1)
}

func TestPausedRestartWithoutRunDirRemovesAnAddressThatNobodyWants(t *testing.T) {
	t.Parallel()
	g, a, _ := groupLedByA(t, harness.Options{Nodes: 2})
	g.MustRun("pause")
	for _, n := range g.Nodes {
		n.Stop()
	}
	g.Must(os.RemoveAll(a.RunDir))
	g.Set(harness.Settings{"vip.addresses": []string{lab.Floating4(1).String()}})
	g.Start()
	g.WaitStatus("a to be back", func(s harness.Status) bool { return s.Member(a).FitActive })
	g.MustRun("resume")
	g.WaitReleased(a)
	wantRuns(t, g, a, harness.BecomeActive, 1)
}

// The earlier release's mark is the first line of today's.
func TestPausedRestartOnAnOldMarkRemovesOnlyItsOwnAddress(t *testing.T) {
	t.Parallel()
	g, a, _ := groupLedByA(t, harness.Options{Nodes: 2})
	g.MustRun("pause")
	a.Stop()
	mark := hostlock.Path(a.RunDir, harness.Service, a.Name) + ".frozen"
	text, err := os.ReadFile(mark)
	head, _, _ := strings.Cut(string(text), "\n")
	g.Must(err, os.WriteFile(mark, []byte(head+"\n"), 0o600))

	// Another service, with a run_dir of its own, has an address pinned on the same host.
	foreign := lab.Floating4(2)
	other := func(args ...string) *exec.Cmd {
		cmd := a.Command(args...)
		cmd.Env = append(cmd.Env, "BATON_CONFIG="+a.ConfigFile, "BATON_SERVICE=other", "BATON_RUN_DIR="+a.Path("other"), "BATON_VIP_ADDRESSES="+foreign.String(),
			"BATON_HOOKS_BECOME_ACTIVE=true", "BATON_HOOKS_BECOME_DECLUSTERED=true", "BATON_HEARTBEAT_LISTEN=off")
		return cmd
	}
	has := func(ip netip.Addr) bool {
		history, err := g.Lab.Addresses.History()
		g.Must(err)
		return slices.Contains(history.Holders(ip), a.Name)
	}
	g.Background(a.Host, other("run"), a.Path("other.log"))
	g.Wait("the other service's address", func() bool { return has(foreign) })
	if r := g.Exec(a.Host, other("pause")); r.Code != 0 {
		t.Fatal(r)
	}
	// A third is pinned as the earlier release did it, with no owner.
	ownerless := lab.Floating4(3)
	g.Must(a.Host.NS.Do(func() error {
		host, err := vip.NewHost()
		if err != nil {
			return err
		}
		defer host.Close()
		return host.NewManager([]vip.Address{{Prefix: netip.PrefixFrom(ownerless, 32), Interface: lab.ServiceLink}}, vip.Options{}).Pin()
	}))

	a.Set(harness.Settings{"vip.addresses": []string{lab.Floating4(1).String()}})
	a.Start()
	g.WaitLog(a, "did not say for which service")
	g.WaitStatus("a to be back", func(s harness.Status) bool { return s.Member(a).FitActive })
	g.MustRun("resume")
	g.Wait("the new address in place of the old", func() bool { return has(lab.Floating4(1)) && !has(g.Addresses[0]) })
	if !has(foreign) || len(linksWith(g, a, ownerless)) == 0 {
		t.Error("another service lost its address")
	}
}
