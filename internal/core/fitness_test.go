package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestAnUnfitHolderRetiresAfterTheDeadman(t *testing.T) {
	r := activeRig(t, nil)
	r.unfit = true
	r.want(near(r.await("it lets go", func() bool { return !r.raised }), checkLapse-time.Second), "a deadman after its last pass")
}

func TestAShorterDeadmanStartsAfresh(t *testing.T) {
	r := activeRig(t, nil)
	r.nextCheck = r.now + 4*time.Second
	r.run(3 * time.Second)
	r.reload(func(c *Config) { c.Deadman = 2 * time.Second })
	r.run(time.Minute)
	r.want(len(r.hooks) == 0, "nothing moves")
}

func TestALongerDeadmanRevivesNoVerdict(t *testing.T) {
	r := newRig(t, heldBy("b"))
	r.run(time.Second)
	r.unfit = true
	r.run(2 * checkLapse)
	r.reload(func(c *Config) { c.Deadman = time.Hour })
	r.run(time.Second)
	r.want(r.etcd.Member("a").Active == record.Unfit, "it stays unfit")
}

func TestChecksThatKeepFailingAreShownThoughTheVerdictIsFit(t *testing.T) {
	r := activeRig(t, nil)
	for i := range 9 {
		r.unfit = i%4 != 3
		r.run(time.Second)
	}
	r.want(r.serves() && r.etcd.Member("a").FailedCheck == "it is down", "it serves, and says what failed")
	r.unfit = false
	r.run(20 * time.Second)
	r.want(r.etcd.Member("a").FailedCheck == "", "steady passes clear that")
}
