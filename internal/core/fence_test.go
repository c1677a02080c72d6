package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestNoPromotionUntilTheFenceHasSucceeded(t *testing.T) {
	r := newRig(t, endedOf("b"))
	r.cfg.CanFence, r.failing[TriggerFence] = true, true
	r.run(time.Minute)
	r.want(r.ran(TriggerFence) && !r.ran(BecomeActive) && len(r.hooks) < 8, "it tries the fence, less and less often, and nothing else")
	r.failing[TriggerFence] = false
	r.await("it serves", r.serves)
}

func TestAWatchdogIsWaitedForWithATenthToSpare(t *testing.T) {
	term := endedOf("b")
	term.Unproven[0].Fencing.Watchdog = 30 * time.Second
	r := newRig(t, term)
	r.want(near(r.await("it promotes", func() bool { return r.ran(BecomeActive) }), 33*time.Second), "after the recorded span and a tenth")
}

func TestFenceWaitOnlyPresumes(t *testing.T) {
	r := newRig(t, endedOf("b"))
	took := r.await("it serves", func() bool { return r.etcd.Term.Serving })
	r.want(near(took, GuardHeadStart+long(hookTime)) && len(r.etcd.Term.Presumed) == 1, "after the stretched wait, with b presumed stopped")
}

func TestAFailedDemotionIsNotOutwaited(t *testing.T) {
	term := endedOf("b")
	term.Unproven[0].DemotionFailed = true
	r := newRig(t, term)
	r.run(10 * time.Minute)
	r.want(!r.ran(BecomeActive), "no promotion")
}

func TestANodesOwnRecordProvesItStopped(t *testing.T) {
	r := newRig(t, endedOf("b"))
	r.run(time.Second)
	r.change(func(s *record.Snapshot) {
		s.Term = s.Term.Next()
		s.Term.Clear("b")
	})
	r.want(r.await("it serves", r.serves) < time.Second, "at once")
}
