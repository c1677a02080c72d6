package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func (r *rig) restore(term *record.Term) {
	r.etcd = record.Snapshot{Revision: 1, RaftTerm: r.etcd.RaftTerm + 1, Term: term, TermRev: 1}
	if term.IsHeld() {
		r.etcd.Lock = record.Lock{Node: term.Holder.Node, Rev: 1, Leased: true}
	}
	r.post(ms, Changed{})
}

func TestAfterAWipeTheHolderWritesItsTermAgainUnderAHigherNumber(t *testing.T) {
	r := activeRig(t, nil)
	r.restore(nil)
	r.run(time.Minute)
	r.want(r.serves() && r.etcd.Term.Number == 2 && len(r.hooks) == 0, "term 2, with no hook")
}

func TestAfterAWipeAStandbyWritesBackTheTermThatItRemembers(t *testing.T) {
	r := newRig(t, heldBy("b"))
	r.run(time.Second)
	r.restore(nil)
	took := r.await("there is a term", func() bool { return r.etcd.Term != nil })
	r.want(near(took, ttl) && r.etcd.Term.Holder.Node == "b", "b's, after L")
}

func TestARestoredLockIsNotTakenForALiveOneWhileEtcdKeepsRenewingIt(t *testing.T) {
	r, older := newRig(t, heldBy("b")), heldBy("c")
	r.cfg.CanFence, older.Number = true, 6
	r.run(time.Second)
	r.restore(older)
	for range 10 {
		r.run(ttl)
		r.etcd.RaftTerm++
	}
	r.change(dropLock)
	r.await("it serves", r.serves)
	r.want(r.hooks[0].FenceTarget == "b" && r.etcd.Term.Number == 8, "it fences b, and the number grows")
}
