package rules

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"baton/hooks"
	"baton/internal/core"
)

const deadline = 10 * time.Second

// rig answers each order at once, and keeps a word for each. Those in failing fail, and those in hanging wait.
type rig struct {
	t                *testing.T
	m                *Machine
	now              core.Time
	did              []string
	failing, hanging []string
	latest           map[string]Order // by word
}

func newRig(t *testing.T, h Handover) *rig {
	t.Parallel()
	s := Settings{Demote: hooks.Command{Shell: "demote"}, SelfFence: hooks.Command{Shell: "fence"}}
	return rigWith(t, s, h)
}

func rigWith(t *testing.T, s Settings, h Handover) *rig {
	r := &rig{t: t, m: New(0, s, true, h), latest: map[string]Order{}}
	r.step(Deadline(h.Deadline))
	return r
}

func promoted(t *testing.T) *rig {
	r := newRig(t, Handover{Deadline: core.SetDeadline{Term: 1, Until: deadline}})
	r.step(Job{ID: 1, Hook: core.BecomeActive})
	r.want("marks arm become_active done")
	return r
}

func (r *rig) step(event Event) {
	for _, order := range slices.Clone(r.m.Step(r.now, event)) {
		word, id := describe(order)
		if word != "" {
			r.did, r.latest[word] = append(r.did, word), order
		}
		var err error
		if slices.Contains(r.failing, word) {
			err = errors.New("it failed")
		}
		if word == "remove" {
			defer r.step(AddressesRemoved{Err: err})
		} else if id != 0 && !slices.Contains(r.hanging, word) {
			defer r.step(Done{ID: id, Err: err})
		}
	}
}

func describe(order Order) (word string, id uint64) {
	switch o := order.(type) {
	case RemoveAddresses:
		return "remove", 0
	case WriteMarks:
		return "marks", o.ID
	case ArmWatchdog:
		return "arm", o.ID
	case ReleaseWatchdog:
		return "release", o.ID
	case StartHook:
		return strings.TrimSuffix(string(o.Job.Hook), "_from_active"), o.ID
	case Cancel:
		return "cancel", o.ID
	case AddTicket:
		return "ticket", o.ID
	case OpenGate:
		return "open", o.ID
	case CloseGate:
		return "shut", o.ID
	case LiftGate:
		return map[bool]string{true: "purge", false: "lift"}[o.Purge], o.ID
	case RecordDeath:
		return fmt.Sprint("record-active-", o.Outcome.MayBeActive), o.ID
	case Finish:
		return "finish", 0
	case Tell:
		switch e := o.Event.(type) {
		case core.HookDone:
			return map[bool]string{true: "done", false: "failed"}[e.OK], 0
		case core.DeadlineSet:
			return map[bool]string{true: "confirmed", false: "refused"}[e.CannotFreeze == ""], 0
		case core.GateShut:
			return "is-shut", 0
		case core.GateFailed:
			return "gate-failed", 0
		}
		return "tripped", 0
	}
	return "", 0
}

// answer ends an order that was left hanging.
func (r *rig) answer(word string, err error) {
	r.hanging = slices.DeleteFunc(r.hanging, func(w string) bool { return w == word })
	_, id := describe(r.latest[word])
	r.step(Done{ID: id, Err: err})
}

func (r *rig) tick() {
	r.now = r.m.Wake()
	r.step(Tick{})
}

func (r *rig) want(words string) {
	r.t.Helper()
	if got := strings.Join(r.did, " "); got != words {
		r.t.Fatalf("got  %s\nwant %s", got, words)
	}
	r.did = nil
}

func (r *rig) wantFed(until core.Time) {
	r.t.Helper()
	if got, _ := r.m.Feed(); got != until {
		r.t.Fatalf("the watchdog is fed until %v, want %v", got, until)
	}
}

func TestNoPromotionWithoutTheMarkAndTheWatchdog(t *testing.T) {
	r := newRig(t, Handover{Deadline: core.SetDeadline{Term: 1, Until: deadline}})
	r.failing = []string{"marks"}
	r.step(Job{ID: 1, Hook: core.BecomeActive})
	r.want("marks failed")
	r.failing = []string{"arm"}
	r.step(Job{ID: 2, Hook: core.BecomeActive})
	r.want("marks arm failed")
}

func TestAtTheDeadlineTheAddressComesOffAndThenTheServiceIsDemoted(t *testing.T) {
	r := promoted(t)
	r.wantFed(deadline)
	r.hanging, r.failing = []string{"become_clustered"}, []string{"cancel"}
	r.step(Job{ID: 2, Hook: core.BecomeClustered})
	r.tick()
	r.want("become_clustered cancel tripped remove failed")
	r.wantFed(0)
	r.tick()
	r.want("become_standby release marks")
	if r.now != deadline+core.GuardHeadStart {
		t.Errorf("it demoted at %v", r.now)
	}
	r.step(Job{ID: 3, Hook: core.BecomeStandby})
	r.want("release marks done") // and not the hook again
}

func TestAPassedDeadlineIsFinalForItsTerm(t *testing.T) {
	r := promoted(t)
	r.tick()
	r.step(Deadline{Term: 1, Until: 2 * deadline})
	r.wantFed(0)
	if r.m.MayStart(r.now, &Job{Hook: core.Restart}) || !r.m.MayStart(r.now, &Job{Hook: core.BecomeStandby}) {
		t.Error("only a demotion may start")
	}
}

func TestAFailedDemotionStopsTheFeedingAndRunsSelfFenceOnce(t *testing.T) {
	r := promoted(t)
	r.failing = []string{"become_standby"}
	r.step(Job{ID: 2, Hook: core.BecomeStandby})
	r.step(Job{ID: 3, Hook: core.BecomeStandby})
	r.want("become_standby failed self_fence become_standby failed")
	r.wantFed(0)
}

func TestEtcdHearsOfADeadSupervisorOnlyAfterTheDemotion(t *testing.T) {
	r := promoted(t)
	r.step(SupervisorGone{Died: true})
	r.want("remove become_standby release marks record-active-false finish")
}

func TestEtcdHearsNothingWhileTheAddressMayBeOn(t *testing.T) {
	r := promoted(t)
	r.failing = []string{"remove"}
	r.step(SupervisorGone{Died: true})
	r.want("remove become_standby release marks finish")
}

func TestAFrozenServiceIsLeftAloneAndAThawStartsItsWatchdog(t *testing.T) {
	r := promoted(t)
	r.step(Deadline{Term: 1, Until: core.Never, Frozen: true, Confirm: 5})
	r.want("marks release confirmed")
	r.step(Deadline{Term: 1, Until: deadline, Confirm: 6})
	r.want("marks arm confirmed")
	r.step(Deadline{Term: 2, Until: core.Never, Frozen: true, Confirm: 7})
	r.step(SupervisorGone{Died: true})
	r.want("marks release confirmed record-active-true finish")
}

func TestAFreezeWithoutItsMarkIsRefusedAndTheServiceStaysGuarded(t *testing.T) {
	r := promoted(t)
	r.failing = []string{"marks"}
	r.step(Deadline{Term: 1, Until: core.Never, Frozen: true, Confirm: 5})
	r.step(SupervisorGone{Died: true})
	r.want("marks refused remove become_standby release marks record-active-false finish")
}

func TestAReplacementGoesByTheSupervisorsAccount(t *testing.T) {
	h := Inherit(core.Inherited{Frozen: 3})
	h.Sent(Deadline{Term: 3, Until: deadline, Confirm: 9})
	r := newRig(t, h)
	r.want("marks arm confirmed") // the thaw that the lost guard owed
	r.step(SupervisorGone{Died: true})
	r.want("remove become_standby release marks record-active-false finish")
}

func TestAServiceThatOnlyEtcdKnowsToBeActiveIsDemotedWhenTheSupervisorDies(t *testing.T) {
	r := newRig(t, Handover{})
	r.step(Deadline{Term: 2, Until: deadline, LeftActive: true})
	r.want("marks")
	r.step(SupervisorGone{Died: true})
	r.want("remove become_standby release marks record-active-false finish")
}

func TestAGateThatIsShutOnEtcdsWordLeavesAMarkForTheNextInstance(t *testing.T) {
	r := newRig(t, Handover{})
	r.step(ShutGate{ID: 1})
	if !slices.Contains(r.did, "marks") || !r.m.Marks().Active {
		t.Fatalf("no active mark is written: %v", r.did)
	}
}
