package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestTheHolderCountsFromWhenItSentTheRequest(t *testing.T) {
	r := activeRig(t, nil)
	r.replyDelay = 400 * ms
	r.run(ttl)
	before := r.deadline.Until
	r.await("the deadline moves", func() bool { return r.deadline.Until != before })
	r.want(r.deadline.Until == r.now-401*ms+short(ttl), "the reply's delay comes off the deadline")
}

func TestWithoutWitnessesTheHolderServesForLessThanALease(t *testing.T) {
	r := activeRig(t, nil)
	r.etcdAway = true
	took := r.await("it demotes", func() bool { return r.ran(BecomeStandby) })
	r.want(took <= short(ttl) && took > ttl/2 && !r.raised, "it lets go within short(L), with no help from etcd")
}

func TestWitnessesCarryTheHolderThroughAnEtcdOutage(t *testing.T) {
	r := activeRig(t, nil, "b", "c")
	r.etcdAway = true
	r.run(time.Minute)
	r.want(r.serves(), "it still serves")
}

func TestOutageGraceEndsTheServiceThoughWitnessesAnswer(t *testing.T) {
	r := activeRig(t, func(c *Config) { c.Timings.Grace = 10 * time.Second }, "b")
	r.etcdAway = true
	took := r.await("it lets go", func() bool { return !r.raised })
	r.want(took > 2*ttl && took <= short(ttl+10*time.Second), "it serves for the lease and the grace")
}

func TestAHolderWithoutAMajorityStopsWithinTheTimeout(t *testing.T) {
	r := activeRig(t, nil, "b", "c")
	r.etcdAway, r.silent["b"], r.silent["c"] = true, true, true
	r.want(r.await("it lets go", func() bool { return !r.raised }) <= short(timeout), "within short(T)")
}

func TestOneSilentWitnessStopsTheHolderWithinTheLease(t *testing.T) {
	r := activeRig(t, nil, "b", "c")
	r.etcdAway, r.silent["c"] = true, true
	took := r.await("it lets go", func() bool { return !r.raised })
	r.want(took > timeout && took <= short(ttl), "after T, and within short(L)")
}

func TestAPassedDeadlineIsNeverExtended(t *testing.T) {
	r := activeRig(t, nil)
	r.now, r.hanging[BecomeStandby] = r.deadline.Until, true
	passed := r.now
	r.post(0, Reply{Request: Request{Sent: r.now}, Snapshot: &record.Snapshot{Revision: r.etcd.Revision, Term: r.etcd.Term, TermRev: r.etcd.TermRev, Lock: r.etcd.Lock}})
	r.run(time.Second)
	r.want(!r.raised && r.deadline.Until <= passed, "a fresh proof that comes at the deadline is too late")
}
