package core

import (
	"slices"
	"testing"
	"time"

	"baton/internal/record"
)

func TestWitnessCountsALocksAbsenceFromItsLastReturn(t *testing.T) {
	timings := record.Timings{FailoverTimeout: time.Minute, LeaseTTL: time.Minute, Grace: record.Unlimited}
	me := record.Profile{Peer: record.Peer{Node: "b", Instance: 1}, Timings: timings}
	for name, c := range map[string]struct {
		generation uint64 // in the second of two reads that show no lock
		answers    bool
	}{"gone throughout": {1, false}, "retaken and lost again between them": {2, true}} {
		n, seq := New(0, Config{Profile: me}), uint64(0)
		beat := func(now Time, generation uint64) bool {
			seq++
			return slices.ContainsFunc(n.Step(now, Heartbeat{Beat: Beat{Term: 1, Generation: generation, Seq: seq, Witness: me.Instance}}),
				func(o Order) bool { _, is := o.(SendAck); return is })
		}
		read := func(now Time, generation uint64) {
			n.Step(now, Reply{Request: Request{Kind: ReadRequest, Sent: now}, Snapshot: &record.Snapshot{
				Revision: int64(generation), TermRev: int64(generation),
				Term: &record.Term{
					Number: 1, State: record.Held, Holder: record.Peer{Node: "a", Instance: 2}, Timings: timings,
					Generation: generation, Witnesses: []record.Witness{{Peer: me.Peer}},
				},
			}})
		}
		read(0, 1)
		if !beat(timings.LeaseTTL-time.Second, 1) {
			t.Fatalf("%s: it fell silent before a lease had passed", name)
		}
		read(timings.LeaseTTL, c.generation)
		if got := beat(timings.LeaseTTL, c.generation); got != c.answers {
			t.Errorf("%s: it answers: %t, want %t", name, got, c.answers)
		}
	}
}

func TestAnAnswerIsAPromiseNotToWithdrawForTheTimeout(t *testing.T) {
	r := newRig(t, heldBy("b", "a"), peer("b"))
	r.run(time.Second)
	r.post(0, Heartbeat{Beat: Beat{Term: 7, Generation: 1, Seq: 1, Witness: r.cfg.Instance}})
	took := r.await("it ends the term", func() bool { return r.etcd.Term.Suspect("b") != nil })
	r.want(count[SendAck](r) == 1 && took == timeout, "exactly T after its answer")
}

func TestOneOfTwoWitnessesEndsTheTermOnlyAfterALease(t *testing.T) {
	r := newRig(t, heldBy("b", "a", "c"), peer("b"), peer("c"))
	r.run(timeout + time.Second)
	r.want(r.etcd.Term.IsHeld() && r.etcd.Term.Witness("a").Withdrawn, "it has only withdrawn")
	r.post(0, Heartbeat{Beat: Beat{Term: 7, Generation: 1, Seq: 1, Witness: r.cfg.Instance}})
	r.await("it ends the term", func() bool { return r.etcd.Term.Suspect("b") != nil })
	r.want(r.now == ttl && count[SendAck](r) == 0, "after L, and with no answer since it withdrew")
}
