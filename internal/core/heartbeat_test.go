package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestASilentWitnessIsDropped(t *testing.T) {
	r := activeRig(t, nil, "b", "c")
	r.silent["c"] = true
	r.run(time.Minute)
	r.want(r.serves() && r.etcd.Term.Witness("c") == nil && r.etcd.Term.Witness("b") != nil, "it serves on, with b alone")
}

func TestWitnessesChangeOnlyOnceTheGuardKnowsTheDeadline(t *testing.T) {
	r := activeRig(t, nil, "b", "c")
	r.silent["c"], r.guardIsSilent = true, true
	r.run(timeout)
	r.want(count[WriteTerm](r) == 0, "no write")
}

func TestHeartbeatsGoOnDuringADemotion(t *testing.T) {
	r := activeRig(t, nil, "b")
	r.hanging[BecomeStandby] = true
	r.post(0, Stop{})
	r.run(hookTime / 2)
	r.want(r.etcd.Term.State == record.Held && count[SendHeartbeat](r) >= int(hookTime/2/(timeout/10))-1, "the term and its heartbeats go on")
}
