package rules

import (
	"testing"
	"time"

	"baton/hooks"
	"baton/internal/core"
)

func gatedRig(t *testing.T) *rig {
	t.Parallel()
	r := rigWith(t, Settings{Demote: hooks.Command{Shell: "demote"}, Gated: true}, Handover{Deadline: core.SetDeadline{Term: 1, Until: deadline}})
	r.want("purge")
	return r
}

func behindGate(t *testing.T) *rig {
	r := gatedRig(t)
	r.step(Job{ID: 1, Hook: core.BecomeActive})
	r.want("marks arm ticket open become_active done")
	return r
}

func TestNoPromotionWithoutTheGate(t *testing.T) {
	r := gatedRig(t)
	r.failing = []string{"ticket"}
	r.step(Job{ID: 1, Hook: core.BecomeActive})
	r.tick()
	r.want("marks arm ticket ticket ticket gate-failed failed")
}

func TestAnOpeningIsCountedFromTheTicketsLatestEnd(t *testing.T) {
	r := behindGate(t)
	r.hanging = []string{"ticket"}
	r.tick()
	r.now += 2 * time.Second
	r.answer("ticket", nil)
	r.want("ticket open")
	ticket, _ := r.latest["ticket"].(AddTicket)
	open, _ := r.latest["open"].(OpenGate)
	if end := r.now + ticket.Life + open.Span; end != deadline-gateSlack {
		t.Fatalf("the gate may stay open until %v, with the deadline at %v", end, deadline)
	}
}

func TestNoOpeningIsSoShortThatItWouldMeanForEver(t *testing.T) {
	r := behindGate(t)
	r.hanging = []string{"ticket"}
	r.tick()
	ticket, _ := r.latest["ticket"].(AddTicket)
	r.now = deadline - ticket.Life - gateSlack
	r.answer("ticket", nil)
	r.want("ticket")
}

func TestALateOpeningIsTriedAgainWithALongerTicket(t *testing.T) {
	r := behindGate(t)
	r.hanging = []string{"open"}
	r.tick()
	first, _ := r.latest["ticket"].(AddTicket)
	r.answer("open", ErrLate)
	r.want("ticket open ticket open")
	if second, _ := r.latest["ticket"].(AddTicket); second.Life <= first.Life || !second.Rebuild {
		t.Fatalf("%+v follows %+v", second, first)
	}
}

func TestAShorterDeadlineIsConfirmedOnlyAfterTheGate(t *testing.T) {
	r := behindGate(t)
	r.hanging = []string{"open"}
	r.step(Deadline{Term: 1, Until: deadline / 2, Confirm: 9})
	r.want("ticket open")
	r.answer("open", nil)
	r.want("confirmed")
}

func TestOnlyASuccessfulDemotionLiftsTheGate(t *testing.T) {
	r := behindGate(t)
	r.failing = []string{"become_standby"}
	r.step(Job{ID: 2, Hook: core.BecomeStandby})
	r.want("become_standby failed shut")
	r.step(ShutGate{ID: 3})
	r.want("is-shut")
	r.failing = nil
	r.step(Job{ID: 4, Hook: core.BecomeStandby})
	r.want("become_standby release purge marks done")
}

func TestAPlannedDemotionEndsNoConnection(t *testing.T) {
	r := behindGate(t)
	r.step(Job{ID: 2, Hook: core.BecomeStandby})
	r.want("become_standby release lift marks done")
}

func TestAFlushedGateComesBackAsItWas(t *testing.T) {
	r := behindGate(t)
	r.step(GateFlushed{})
	r.want("ticket open")
	r.hanging = []string{"shut"}
	r.step(ShutGate{ID: 2})
	r.step(GateFlushed{})
	r.answer("shut", nil) // from before the flush, for all that the guard knows
	r.want("shut shut is-shut")
}

func TestADeadSupervisorsTermEndsBehindAShutGate(t *testing.T) {
	r := behindGate(t)
	r.failing, r.hanging = []string{"become_standby"}, []string{"shut"}
	r.step(SupervisorGone{Died: true})
	r.want("remove become_standby shut")
	r.answer("shut", nil)
	r.want("record-active-true finish")
	if death, _ := r.latest["record-active-true"].(RecordDeath); !death.Outcome.GateShut {
		t.Fatalf("etcd is told %+v", death.Outcome)
	}
}

func TestAFreezeLiftsTheGateAndAThawOpensIt(t *testing.T) {
	r := behindGate(t)
	r.hanging = []string{"lift"}
	r.step(Deadline{Term: 1, Until: core.Never, Frozen: true, Confirm: 2})
	r.want("marks lift release")
	r.answer("lift", nil)
	r.want("confirmed")
	r.hanging = []string{"open"}
	r.step(Deadline{Term: 1, Until: deadline, Confirm: 3})
	r.want("marks ticket open arm")
	r.answer("open", nil)
	r.want("confirmed")
}

func TestAnEarlierGateStaysShutUntilTheDemotionWhateverTheSettings(t *testing.T) {
	r := newRig(t, Inherit(core.Inherited{Active: true, Gate: true}))
	r.want("shut")
	r.step(Job{ID: 1, Hook: core.BecomeStandby})
	r.want("become_standby release purge marks done")
}
