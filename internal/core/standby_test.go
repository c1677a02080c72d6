package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func dropLock(s *record.Snapshot) { s.Lock = record.Lock{} }

func TestAMissingLockEndsTheTermOnlyAfterALease(t *testing.T) {
	r := newRig(t, heldBy("b"), peer("b"))
	r.run(time.Second)
	r.change(dropLock)
	r.want(near(r.await("it ends the term", func() bool { return r.etcd.Term.Suspect("b") != nil }), ttl), "after L")
}

func TestABystanderNeverEndsATermThatHasWitnessesAndUnlimitedGrace(t *testing.T) {
	r := newRig(t, heldBy("b", "c"))
	r.change(dropLock)
	r.run(10 * time.Minute)
	r.want(r.etcd.Term.IsHeld() && r.etcd.Term.Holder.Node == "b", "b's term stands")
}

func TestAHolderTakesALostLockAgainWithNoHook(t *testing.T) {
	r := activeRig(t, nil)
	r.change(dropLock)
	r.run(2 * ttl)
	r.want(r.etcd.Locked() && r.etcd.Term.Number == 1 && len(r.hooks) == 0, "the same term, locked")
}

func TestALaterInstanceEndsItsPredecessorsTermAndWinsWithNoFence(t *testing.T) {
	earlier := heldBy("a")
	earlier.Holder.Instance++
	r := newRig(t, earlier)
	r.cfg.CanFence, r.cfg.Inherited.Active = true, true
	r.await("it serves", r.serves)
	r.want(r.etcd.Term.Number == 8 && !r.ran(TriggerFence) && !r.ran(BecomeStandby), "the next term, with no fence and no demotion")
}

func TestALaterInstanceLetsTheOldDeadlinePassWhileAStrayAddressMayLinger(t *testing.T) {
	earlier := heldBy("a")
	earlier.Holder.Instance++
	earlier.Serving = false // so the record names no address yet
	r := newRig(t, earlier)
	r.cfg.Inherited.StrayFor = 2 * ttl
	r.run(ttl - ms)
	r.want(r.etcd.Term.Number == 7 && r.etcd.Term.IsHeld(), "the term runs on")
	r.await("it serves", r.serves)
}
