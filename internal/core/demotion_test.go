package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestADemotionThatNeverReportsHasFailed(t *testing.T) {
	r := activeRig(t, nil, "b")
	r.hanging[BecomeStandby] = true
	r.post(0, Stop{})
	took := r.await("the term ends", func() bool { return r.etcd.Term.State == record.Ended })
	r.want(near(took, hookTime+r.cfg.KillLimit) && r.etcd.Term.Suspect("a").DemotionFailed, "just after the hook's limit, as a failure")
}

func TestALongerWaitIsRecordedBeforeTheSlowerHookIsInForce(t *testing.T) {
	r := activeRig(t, nil, "b")
	r.writesFail = true
	r.reload(func(c *Config) { c.DemotionTimeout, c.Fencing.Wait = time.Minute, time.Minute })
	r.run(ttl)
	r.want(count[UseDemotion](r) == 0, "the old hook stays while the write fails")
	r.writesFail = false
	r.await("the new hook is in force", func() bool { return count[UseDemotion](r) == 1 })
	r.want(r.etcd.Term.Fencing.Wait == time.Minute, "the term has its wait")
}

func TestARemovedDemotionHookStaysUntilItHasRun(t *testing.T) {
	r := activeRig(t, nil)
	r.reload(func(c *Config) { c.Demotes, c.Fencing.Wait = false, 0 })
	r.unfit = true
	r.await("the hook is out of force", func() bool { return count[UseDemotion](r) == 1 })
	r.want(r.ran(BecomeStandby), "only after it has demoted")
}
