package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestAReleaseSparesTheProbeForTheAddressesThatItNames(t *testing.T) {
	r := newRig(t, releasedBy("b"))
	r.await("it serves", r.serves)
	r.want(count[SetProbe](r) == 0, "no probe")
}

func TestAReleaseSaysNothingOfOtherAddresses(t *testing.T) {
	term := releasedBy("b")
	term.Freed, term.AddressFree = addressY, true
	r := newRig(t, term)
	r.probeAnswer = Probed{Why: "b answers"}
	r.run(time.Minute)
	r.want(!r.ran(BecomeActive) && r.probe.Addresses == addressX && r.probe.Interval == slowProbe, "it keeps asking, slowly")
	r.probeAnswer = Probed{Quiet: true}
	r.want(r.await("it serves", r.serves) >= (quietRounds-1)*r.probe.Listen, "after three quiet rounds")
}

func TestWhereNobodyCanBeAskedTheKernelLifetimeIsWaitedOut(t *testing.T) {
	term := releasedBy("b")
	term.Freed = ""
	r := newRig(t, term)
	r.probeAnswer.Blind = true
	r.want(near(r.await("it serves", r.serves), r.cfg.AddressLinger), "after the lifetime")
}

func TestTheProbeAddsNoTimeToAFailover(t *testing.T) {
	term := heldBy("b", "a")
	term.Fencing = record.Fencing{}
	r := newRig(t, term)
	r.want(r.await("it serves", r.serves) < timeout+20*ms, "as soon as the term can be ended")
}
