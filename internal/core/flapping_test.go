package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestTermsThatKeepFailingAreSlowedAndATermThatLastsClearsTheCount(t *testing.T) {
	r := activeRig(t, nil)
	var waited time.Duration
	for range record.FlapLimit + 1 {
		r.run(r.cfg.goodStart())
		r.unfit = true
		r.await("it lets go", func() bool { return !r.etcd.Term.IsHeld() })
		r.unfit = false
		waited = r.await("it serves again", r.serves)
	}
	r.want(r.etcd.Term.Flapping() && near(waited, 4*time.Second), "the second wait is 4 s")
	r.run(time.Minute + time.Second)
	r.want(r.etcd.Term.Flaps == 0, "no flaps")
}
