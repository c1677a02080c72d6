package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestAnUnfitHolderRetiresAfterTheDeadman(t *testing.T) {
	r := activeRig(t, nil)
	r.unfit = true
	r.want(near(r.await("it lets go", func() bool { return !r.raised }), checkLapse-time.Second), "a deadman after its last pass")
}

func TestAShorterDeadmanStartsAfresh(t *testing.T) {
	r := activeRig(t, nil)
	r.nextCheck = r.now + 4*time.Second
	r.run(3 * time.Second)
	r.reload(func(c *Config) { c.Deadman = 2 * time.Second })
	r.run(time.Minute)
	r.want(len(r.hooks) == 0, "nothing moves")
}

func TestALongerDeadmanRevivesNoVerdict(t *testing.T) {
	r := newRig(t, heldBy("b"))
	r.run(time.Second)
	r.unfit = true
	r.run(2 * checkLapse)
	r.reload(func(c *Config) { c.Deadman = time.Hour })
	r.run(time.Second)
	r.want(r.etcd.Member("a").Active == record.Unfit, "it stays unfit")
}

func TestChecksThatKeepFailingAreShownThoughTheVerdictIsFit(t *testing.T) {
	r := activeRig(t, nil)
	for i := range 9 {
		r.unfit = i%4 != 3
		r.run(time.Second)
	}
	r.want(r.serves() && r.etcd.Member("a").FailedCheck == "it is down", "it serves, and says what failed")
	r.unfit = false
	r.run(20 * time.Second)
	r.want(r.etcd.Member("a").FailedCheck == "", "steady passes clear that")
}

func TestTheEndOfTheProcessLapsesTheVerdictAtOnce(t *testing.T) {
	r := activeRig(t, nil)
	r.post(0, Checked{Result: record.Unfit, Final: true})
	r.want(r.await("it lets go", func() bool { return !r.raised }) == 0, "with no deadman")
}

func TestAProcessThatAHookEndsGetsTheDeadman(t *testing.T) {
	r := newRig(t, nil)
	r.hanging[BecomeActive] = true
	r.await("it promotes", func() bool { return r.ran(BecomeActive) })
	r.post(0, Checked{Result: record.Unfit, Final: true})
	r.post(10*ms, HookDone{ID: r.hooks[0].ID, OK: true})
	r.post(100*ms, Checked{Result: record.Unfit, Final: true}) // the new process has yet to write its pidfile
	r.run(time.Minute)
	r.want(r.serves() && !r.ran(BecomeStandby), "it serves")
}

func TestAnUnfitNodeNeedsRisePassesInARow(t *testing.T) {
	r := newRig(t, heldBy("b"))
	r.cfg.Rise, r.unfit = 3, true
	r.run(500 * ms)
	for _, passes := range []bool{true, true, false, true, true} {
		r.unfit = !passes
		r.run(time.Second)
		r.want(r.etcd.Member("a").Active == record.Unfit, "unfit")
	}
	r.run(time.Second)
	r.want(r.etcd.Member("a").Active == record.Fit, "fit")
}

func TestRiseDoesNotCostAFrozenTermItsRole(t *testing.T) {
	r := newRig(t, frozenByPredecessor())
	r.cfg.Rise, r.cfg.Inherited = 100, Inherited{Active: true, Frozen: 7, Pinned: addressX}
	r.run(time.Minute)
	r.want(r.serves() && len(r.hooks) == 0, "it serves on")
}
