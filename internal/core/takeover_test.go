package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestATakeoverPromotesThenRaisesThenClusters(t *testing.T) {
	r := newRig(t, releasedBy("b"), peer("b"))
	r.await("it promotes", func() bool { return r.ran(BecomeActive) })
	r.want(!r.raised, "no address yet")
	r.await("it clusters", func() bool { return r.ran(BecomeClustered) })
	r.want(r.raised && r.etcd.Term.Serving, "it serves first")
}

func TestASuccessorShrinksTheSetBeforeClientsCanReachIt(t *testing.T) {
	term := releasedBy("b")
	term.InSync = []string{"a", "b"}
	r := newRig(t, term)
	r.cfg.Takeover = record.TakeoverInSync
	r.await("it promotes", func() bool { return r.ran(BecomeActive) })
	r.want(r.inSync("a", "b"), "a failed promotion would leave b its right")
	r.await("it raises the address", func() bool { return r.raised })
	r.want(r.inSync("a"), "a alone")
}

func TestASuccessorGetsTheLatestDataBeforeItPromotes(t *testing.T) {
	r := newRig(t, releasedBy("b"))
	r.cfg.TakesData, r.failing[DataChanged] = true, true
	r.etcd.Data.Seq, r.etcd.DataRev = 3, 1
	r.run(time.Minute)
	r.want(r.ran(DataChanged) && !r.ran(BecomeActive), "no promotion without it")
}

func TestTheSetShrinksFirstWhileAStrayAddressMayLinger(t *testing.T) {
	term := releasedBy("b")
	term.InSync = []string{"a", "b"}
	other := peer("b")
	other.Takeover, other.Active = record.TakeoverInSync, record.Unfit
	r := newRig(t, term, other)
	r.cfg.Takeover, r.cfg.Inherited.StrayFor, r.hanging[BecomeActive] = record.TakeoverInSync, ttl, true
	r.await("it promotes", func() bool { return r.ran(BecomeActive) })
	r.want(r.inSync("a"), "b is no longer in sync")
}
