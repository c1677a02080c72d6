package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func frozenByPredecessor() *record.Term {
	t := heldBy("a")
	t.Holder.Instance++
	t.Frozen, t.InSync = true, []string{"a"}
	return t
}

func TestTheRecordIsFrozenBeforeTheDeadlineIsSuspended(t *testing.T) {
	r := activeRig(t, func(c *Config) { c.Fencing.Watchdog = time.Minute }, "b")
	r.writesFail = true
	r.pause(true)
	r.run(ttl)
	r.want(!r.deadline.Frozen, "a deadline while the write fails")
	r.writesFail = false
	r.await("it says that it is frozen", func() bool { return r.etcd.Member("a").Frozen })
	r.want(r.deadline.Frozen && r.etcd.Term.Frozen && r.etcd.Term.Fencing.Watchdog == 0, "frozen, with no watchdog on record")
}

func TestTheDeadlineIsBackBeforeTheRecordIsThawed(t *testing.T) {
	r := activeRig(t, nil)
	r.pause(true)
	r.run(time.Second)
	r.guardIsSilent = true
	r.pause(false)
	r.run(time.Second)
	r.want(!r.deadline.Frozen && r.etcd.Term.Frozen, "no write until the guard has confirmed")
}

func TestAFreezeThatTheGuardRefusesIsReportedAndTheServiceRunsOn(t *testing.T) {
	r := activeRig(t, nil)
	r.cannotFreeze = "run_dir is full"
	r.pause(true)
	r.run(time.Minute)
	me := r.etcd.Member("a")
	r.want(r.serves() && !me.Frozen && me.CannotFreeze == r.cannotFreeze, "it serves, unfrozen, and says why")
	r.cannotFreeze = ""
	r.await("it is frozen after all", func() bool { return r.etcd.Member("a").Frozen })
}

func TestNoOtherNodeEndsAFrozenTerm(t *testing.T) {
	term := heldBy("b", "a")
	term.Frozen = true
	r := newRig(t, term)
	r.change(dropLock)
	r.run(10 * time.Minute)
	r.want(r.etcd.Term == term, "it stands")
}

func TestANewInstanceTakesUpAFrozenTermWithNoHook(t *testing.T) {
	r := newRig(t, frozenByPredecessor())
	r.cfg.Inherited = Inherited{Active: true, Frozen: 7, Pinned: addressX}
	r.run(time.Second)
	r.want(r.serves() && r.etcd.Term.Number == 8 && !r.etcd.Term.Frozen && len(r.hooks)+count[DropAddress](r) == 0, "a new term, and nothing touched")
}

func TestAfterARebootAFrozenTermIsEndedOnceThePauseIs(t *testing.T) {
	r := newRig(t, frozenByPredecessor())
	r.pause(true)
	r.run(time.Minute)
	r.want(r.etcd.Term.Frozen, "it stands while paused")
	r.pause(false)
	r.await("it serves", r.serves)
	r.want(r.ran(BecomeActive), "it promotes again")
}

func TestAStopAsksOnceMoreForAFreezeThatWasRefused(t *testing.T) {
	r := activeRig(t, nil)
	r.cannotFreeze = "run_dir is full"
	r.pause(true)
	r.await("it is refused", func() bool { return r.etcd.Member("a").CannotFreeze != "" })
	r.cannotFreeze = ""
	r.post(0, Stop{})
	r.await("it exits", func() bool { return count[Exit](r) > 0 })
	r.want(r.raised && !r.ran(BecomeStandby), "the service is left as it is")
}
