package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func withStack(c *Config) { c.MaxRestart, c.RestartsOnlySteps = 1, true }

func halvedRig(t *testing.T) *rig {
	term := releasedBy("b")
	term.InSync = []string{"a", "b"}
	r := newRig(t, term)
	r.cfg.AddressBeforeHook, r.cfg.StartsAhead, r.cfg.Takeover = true, true, record.TakeoverInSync
	return r
}

func TestTheAddressGoesOnBetweenTheHalvesOfAPromotion(t *testing.T) {
	r := halvedRig(t)
	r.await("the first half", func() bool { return len(r.hooks) == 1 })
	r.want(r.hooks[0].Part == AheadOfAddress && !r.raised, "no address yet")
	r.await("the second half", func() bool { return len(r.hooks) == 2 })
	r.want(r.hooks[1].Part == AfterAddress && r.raised && r.inSync("a") && !r.serves(), "the set has shrunk and the address is on")
	r.await("it serves", r.serves)
}

func TestAFailedFirstHalfIsDemotedAndRaisesNothing(t *testing.T) {
	r := halvedRig(t)
	r.failing[BecomeActive] = true
	r.await("it demotes", func() bool { return r.ran(BecomeStandby) })
	r.want(len(r.hooks) == 2 && count[RaiseAddress](r) == 0, "no second half, and no address")
}

func TestATermThatEndsBetweenTheHalvesIsDemoted(t *testing.T) {
	r := halvedRig(t)
	r.await("the first half", func() bool { return len(r.hooks) == 1 })
	r.etcdAway = true
	r.await("it demotes", func() bool { return r.ran(BecomeStandby) })
	r.want(len(r.hooks) == 2 && count[RaiseAddress](r) == 0, "no second half, and no address")
}

func TestAFailedStepIsRestartedAtOnceAndThenMovesTheRole(t *testing.T) {
	r := activeRig(t, withStack)
	r.post(0, StepsChanged{Failure: "step web has failed"})
	r.want(r.await("it restarts", func() bool { return r.ran(Restart) }) < time.Second, "no deadman")
	r.await("it gives up", func() bool { return !r.etcd.Term.IsHeld() })
	r.want(r.etcd.Term.Story.Ended == "it is no longer fit to be active: step web has failed", "the step's reason")
}

func TestARestartIsNotForgivenUntilEachStepHasPassedACheck(t *testing.T) {
	r := activeRig(t, withStack)
	r.post(0, StepsChanged{Failure: "no answer"})
	r.await("it restarts", func() bool { return r.ran(Restart) })
	r.post(0, StepsChanged{Untried: true})
	r.run(time.Minute)
	r.hooks = nil
	r.post(0, StepsChanged{Failure: "no answer", Untried: true})
	r.await("it demotes", func() bool { return r.ran(BecomeStandby) })
	r.want(!r.ran(Restart), "no second restart")
}

func TestSoundStepsAreNotRestartedForAFailedHealthCheck(t *testing.T) {
	r := activeRig(t, withStack)
	r.unfit = true
	r.await("it demotes", func() bool { return r.ran(BecomeStandby) })
	r.want(!r.ran(Restart), "no restart")
}

func TestAStepThatAHookRestartsHasTimeToComeBack(t *testing.T) {
	r := activeRig(t, func(c *Config) { withStack(c); c.CheckInterval = time.Second })
	r.hanging[BecomeClustered] = true
	r.change(func(s *record.Snapshot) { s.Members = append(s.Members, peer("b")) })
	r.await("it clusters", func() bool { return r.ran(BecomeClustered) })
	r.post(0, StepsChanged{Failure: "it has ended"})
	r.run(time.Second)
	r.want(count[KillHook](r) == 0, "the hook goes on")
	r.post(0, HookDone{ID: r.hooks[len(r.hooks)-1].ID, OK: true})
	r.want(r.await("it restarts", func() bool { return r.ran(Restart) }) == 2*time.Second, "two intervals after the hook")
}

func TestAKeptHolderWithAFailedStepGivesWayThoughItsCheckPasses(t *testing.T) {
	r := activeRig(t, func(c *Config) { c.KeepsWhenAllUnfit = true }, "b")
	r.post(0, StepsChanged{Failure: "it has ended"})
	r.await("it demotes", func() bool { return r.ran(BecomeStandby) })
}

func TestAGateThatNoLongerCoversTheServiceIsErasedBeforeThePromotion(t *testing.T) {
	r := newRig(t, endedOf("b"))
	r.cfg.Gated, r.cfg.Fencing.Gate = true, true
	r.await("it has the term", func() bool { return r.etcd.Term.IsHeld() && r.etcd.Term.Fencing.Gate })
	r.writesFail = true
	r.reload(func(c *Config) { c.Fencing.Gate = false })
	r.run(2 * hookTime)
	r.want(!r.ran(BecomeActive), "no promotion under a recorded gate")
	r.writesFail = false
	r.await("it promotes", func() bool { return r.ran(BecomeActive) })
	r.want(!r.etcd.Term.Fencing.Gate, "no gate on record")
}
