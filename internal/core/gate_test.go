package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func gated(cfg *Config) { cfg.Gated, cfg.Fencing.Gate = true, true }

// failsToDemote is a gated holder that has asked its guard to shut the gate. The rig does not answer that.
func failsToDemote(t *testing.T) *rig {
	r := activeRig(t, gated)
	r.failing[BecomeStandby], r.unfit = true, true
	r.await("it asks for the gate to be shut", func() bool { return count[ShutGate](r) > 0 })
	r.run(time.Second)
	r.want(r.etcd.Term.IsHeld() && count[ShutGate](r) > 1, "it keeps asking, and the term runs on")
	return r
}

func (r *rig) awaitEnd() *record.Suspect {
	r.t.Helper()
	r.await("the term ends", func() bool { return !r.etcd.Term.IsHeld() })
	return r.etcd.Term.Suspect("a")
}

func TestAGateSparesTheWaitEvenAfterAFailedDemotion(t *testing.T) {
	term := endedOf("b")
	term.Unproven[0].Fencing.Gate, term.Unproven[0].DemotionFailed = true, true
	r := newRig(t, term)
	took := r.await("it serves", func() bool { return r.etcd.Term.Serving })
	r.want(took < time.Second && len(r.etcd.Term.Presumed) == 1, "at once, with b presumed stopped")
}

func TestAFenceHookStaysTheProofBesideAGate(t *testing.T) {
	term := endedOf("b")
	term.Unproven[0].Fencing.Gate = true
	r := newRig(t, term)
	r.cfg.CanFence, r.failing[TriggerFence] = true, true
	r.run(time.Minute)
	r.want(r.ran(TriggerFence) && !r.ran(BecomeActive), "no promotion")
}

func TestATermEndsEarlyOnlyBehindAShutGate(t *testing.T) {
	r := failsToDemote(t)
	r.post(0, GateShut{ID: r.n.gate.asked})
	r.want(r.awaitEnd().Fencing.Gate, "the gate stays on record")
}

func TestAGateThatHasFailedIsErased(t *testing.T) {
	r := failsToDemote(t)
	r.post(0, GateFailed{Why: "no"})
	r.want(!r.awaitEnd().Fencing.Gate, "no gate on record")
}

func TestAGateOfWhichNoWordComesIsErased(t *testing.T) {
	r := failsToDemote(t)
	r.want(!r.awaitEnd().Fencing.Gate, "no gate on record")
}

func TestAHolderWhoseGateFailsRetires(t *testing.T) {
	r := activeRig(t, gated)
	r.post(0, GateFailed{Why: "no"})
	r.await("it demotes", func() bool { return r.ran(BecomeStandby) })
}

func TestAGuardLeavesTheGateOnRecordOnlyIfItIsShut(t *testing.T) {
	for _, shut := range []bool{true, false} {
		s := &record.Snapshot{Term: heldBy("a")}
		s.Term.Fencing.Gate = true
		next := AfterSupervisorDeath(s, s.Term.Holder, Outcome{MayBeActive: true, Failed: true, GateShut: shut}).Term
		if got := next.Suspect("a").Fencing.Gate; got != shut {
			t.Errorf("with the gate shut %v, the record has it %v", shut, got)
		}
	}
}
