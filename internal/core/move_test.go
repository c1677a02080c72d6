package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func (r *rig) moveTo(node string) {
	r.change(func(s *record.Snapshot) {
		s.Term = s.Term.Amend()
		s.Term.Move.To = node
	})
}

func TestAMoveIsWrittenBeforeAnythingIsGivenUp(t *testing.T) {
	r := activeRig(t, nil, "b")
	r.writesFail = true
	r.post(0, Stop{How: Migrate})
	r.run(time.Minute)
	r.want(r.serves(), "it serves while etcd takes no write")
	r.writesFail = false
	r.run(time.Second)
	r.want(r.etcd.Term.State == record.Released && r.etcd.Term.Heir() == "b", "released to b")
}

func TestAMoveToANodeThatHasFallenAwayIsWithdrawn(t *testing.T) {
	r := activeRig(t, nil, "b")
	r.change(func(s *record.Snapshot) { s.Member("b").Active = record.Unfit })
	r.moveTo("b")
	r.run(time.Second)
	r.want(r.serves() && r.etcd.Term.Move.To == "", "it serves on")
}

func TestTheOldHolderRanksFirstIfTheTargetNeverServes(t *testing.T) {
	term := releasedBy("b")
	term.Move.To = "a"
	r := newRig(t, term)
	r.failing[BecomeActive] = true
	r.run(500 * ms)
	r.want(r.etcd.Term.Number == 8 && !r.etcd.Term.IsHeld() && r.etcd.Term.Heir() == "b", "b is named")
}
