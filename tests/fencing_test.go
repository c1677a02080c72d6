package tests

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"baton/internal/record"
	"baton/tests/harness"
)

// storedTerm reads the term record straight from etcd.
func storedTerm(g *harness.Group) (term record.Term) {
	response, err := g.EtcdClient().Get(g.Context(), harness.Key("term"))
	g.Must(err)
	for _, kv := range response.Kvs {
		g.Must(json.Unmarshal(kv.Value, &term))
	}
	return term
}

func TestFenceMustSucceedBeforeAnyonePromotes(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Settings: harness.Settings{"hooks.trigger_fence.timeout": "2s"}})
	old := g.WaitSteady()
	next, mark := g.Others(old)[0], len(g.Hooks())
	next.SetHook(harness.TriggerFence, `echo >>tries; case $(wc -l <tries) in 1) exit 1;; 2) sleep 600;; esac`)
	old.PowerOff()
	g.WaitActive(next)
	runs, fence := roleChanges(g.Hooks()[mark:]), next.Name+":trigger_fence"
	wantHookOrder(t, runs, fence, fence, fence, next.Name+":become_active")
	if runs[0].Status != 1 || runs[1].Ended || !runs[2].OK() || runs[2].EndSeq > runs[3].BeginSeq {
		t.Errorf("want a failure, a kill, a success and then the promotion, got %#v", runs)
	}
}

func TestFenceFollowsADemotionThatIgnoresSIGTERM(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Settings: harness.Settings{"hooks.become_standby_from_active.timeout": "2s"}})
	old := g.WaitSteady()
	next, term := g.Others(old)[0], g.Status().Term
	next.SetFit(false) // keeps the finished term in the record
	g.WaitSteady()
	old.SetHook(harness.BecomeStandby, "trap '' TERM; sleep 600")
	old.SetFit(false)
	demotion := g.WaitHookBegin(old, harness.BecomeStandby, 1)
	if old.Holds() {
		t.Error("the address was still on when the demotion began")
	}
	g.WaitStatus("the term to finish", func(harness.Status) bool { return storedTerm(g).State != record.Held })
	if rec := storedTerm(g); rec.Number != term || rec.State != record.Ended || rec.Suspect(old.Name) == nil {
		t.Errorf("want term %d ended and %s unproven, got %+v", term, old, rec)
	}
	for _, pid := range old.PIDs() {
		if pid == demotion.PID {
			t.Error("the hook outlived its timeout")
		}
	}
	mark := len(g.Hooks())
	next.SetFit(true)
	g.WaitActive(next)
	wantHookOrder(t, roleChanges(g.Hooks()[mark:].On(next)), next.Name+":trigger_fence", next.Name+":become_active")
}

func TestFenceByTheOperatorAfterAFailedDemotion(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, TimingOnlyFencing: true, Settings: harness.Settings{"fence.wait": "100ms"}})
	old := g.WaitSteady()
	next := g.Others(old)[0]
	refused := func(code int, why string, args ...string) {
		t.Helper()
		if r := g.Run(args...); r.Code != code || !strings.Contains(r.Stderr, why) {
			t.Errorf("want exit status %d and %q from %s", code, why, r)
		}
	}
	g.Undisturbed(0, func() {
		refused(1, "is not off", "fence", old.Name, "--confirm")
		refused(1, "the nodes are: a, b", "fence", "nobody", "--confirm")
	})

	old.SetHook(harness.BecomeStandby, "exit 1")
	old.SetFit(false)
	g.WaitStatus("the way out", func(s harness.Status) bool {
		return strings.Contains(s.Blocked, "failed to demote") && strings.Contains(s.Blocked, "`baton fence "+old.Name+" --confirm`")
	})
	old.PowerOff()
	refused(2, "--confirm", "fence", old.Name)
	g.Stays(harness.LeaseTTL, "fence.wait does not excuse a failed demotion", func() bool { return len(g.Hooks().On(next)) == 0 })
	g.MustRun("fence", old.Name, "--confirm")
	g.WaitActive(next)
}

// Each election in etcd starts a dead holder's lease afresh, which is no sign of life.
func TestFenceCommandBelievesTheOperatorThroughEtcdsElections(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, EtcdMembers: 3})
	old, endpoints := g.WaitSteady(), g.Etcd.Endpoints()
	old.PowerOff()
	log := filepath.Join(g.Dir, "fence.log")
	fence := g.Background(g.Operator, g.Command("fence", old.Name, "--confirm"), log)
	for i := range 7 { // for longer than the lease could last by itself
		g.MoveEtcdLeader(endpoints[i%len(endpoints)], endpoints...)
		time.Sleep(time.Second)
	}
	g.Wait("the command to end", func() bool { return !fence.Running() })
	said, err := os.ReadFile(log)
	g.Must(err)
	wantPhrases(t, string(said), "a is recorded as stopped")
	wantPhrases(t, g.MustRun("fence", old.Name, "--confirm"), "nothing was changed")
}

func TestFenceWaitStandsInForAMissingHook(t *testing.T) {
	t.Parallel()
	const wait = 3 * time.Second // longer than it takes to notice the loss
	g := harness.New(t, harness.Options{Nodes: 2, HooksOnly: true, TimingOnlyFencing: true, Settings: harness.Settings{"fence.wait": wait}})
	old := g.WaitSteady()
	lost := time.Now()
	old.PowerOff()
	next := g.WaitSuccessor(old)
	if waited := g.WaitHook(next, harness.BecomeActive, 1).Begin.Sub(lost); waited < wait {
		t.Errorf("%s promoted after %v, within fence.wait", next, waited)
	}
	wantPhrases(t, g.MustRun("status"), old.Name+" is presumed stopped")

	mark := len(g.Hooks())
	old.PowerOn()
	old.Start()
	g.WaitSteady()
	wantHookOrder(t, roleChanges(g.Hooks()[mark:]), old.Name+":become_standby_from_active")
	if rec := storedTerm(g); rec.Suspect(old.Name) != nil {
		t.Errorf("%s has demoted, but is still listed: %+v", old, rec)
	}
}
