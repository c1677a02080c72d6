package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestAStoppingNodeWaitsOnlyAMomentForEtcd(t *testing.T) {
	r := activeRig(t, nil)
	r.etcdAway = true
	r.post(0, Stop{})
	r.want(r.await("it exits", func() bool { return count[Exit](r) == 1 }) < ttl, "before its lease would end")
}

func TestANodeWhoseLeaseLivesOnStaysUntilItsKeysAreGone(t *testing.T) {
	r := activeRig(t, nil)
	r.etcdAway = true
	r.post(0, Stop{Patient: true})
	r.run(time.Minute)
	r.etcdAway = false
	r.await("it exits", func() bool { return count[Exit](r) == 1 })
	r.want(r.etcd.Lock == record.Lock{} && len(r.etcd.Members) == 0, "no lock and no member key")
}
