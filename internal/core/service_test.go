package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestTheMarkInRunDirIsEnoughToDemote(t *testing.T) {
	r := newRig(t, nil)
	r.cfg.Inherited.Active, r.etcdAway = true, true
	r.await("it demotes", func() bool { return r.ran(BecomeStandby) })
}

func TestTheFencingListIsEnoughToDemote(t *testing.T) {
	term, earlier := heldBy("b"), profile("a").Peer
	earlier.Instance++
	term.Presumed = []record.Suspect{{Peer: earlier, Term: 6}}
	r := newRig(t, term, peer("b"))
	r.run(time.Second)
	r.want(r.ran(BecomeStandby) && r.etcd.Term.Suspect("a") == nil, "it demotes, and then clears its name")
}

func TestADemotionThatSucceedsReleasesTheTerm(t *testing.T) {
	r := activeRig(t, nil)
	r.post(0, Stop{})
	r.run(time.Second)
	r.want(r.etcd.Term.State == record.Released && len(r.etcd.Term.Unproven) == 0 && count[Exit](r) == 1, "released, with nobody to fence")
}

func TestADemotionThatFailsEndsTheTermUnproven(t *testing.T) {
	r := activeRig(t, nil)
	r.failing[BecomeStandby] = true
	r.post(0, Stop{})
	r.run(time.Second)
	r.want(r.etcd.Term.State == record.Ended && r.etcd.Term.Suspect("a").DemotionFailed, "ended, with a on the list")
}
