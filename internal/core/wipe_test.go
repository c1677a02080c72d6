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

func TestARecoveredRecordIsLeftAloneUntilOthersCouldCorrectIt(t *testing.T) {
	for _, stale := range []*record.Term{releasedBy("b"), heldBy("a")} {
		t.Run(string(stale.State), func(t *testing.T) {
			stale.Recovered, stale.Holder.Instance = true, 1
			r := newRig(t, stale)
			took := r.await("it writes the term", func() bool { return !r.etcd.Term.Recovered })
			r.want(near(took, 2*ttl), "after 2 L")
			r.await("it serves", r.serves)
			r.want(r.etcd.Term.Number == stale.Number+1, "in the next term")
		})
	}
}

func TestThePauseOfARecoveryOutlastsAMemoryThatHasNone(t *testing.T) {
	r, older := newRig(t, releasedBy("b")), releasedBy("c")
	r.cfg.WitnessOnly = true
	r.run(time.Minute)
	remembered := r.etcd.Term.Number
	older.Number, older.Recovered = 6, true
	r.restore(older)
	r.etcd.Control.Paused = true
	r.run(time.Minute)
	r.want(r.etcd.Term.Number == remembered && r.etcd.Control.Paused, "the later term is back, and the pause stays")
}
