package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestAShortLossOfCarrierMovesNothing(t *testing.T) {
	r := activeRig(t, nil)
	r.post(0, LinkChanged{Why: "no carrier"})
	r.post(2*time.Second, LinkChanged{Up: true})
	r.run(time.Minute)
	r.want(r.serves() && len(r.hooks) == 0, "it serves on")
	r.post(0, LinkChanged{Why: "no carrier"})
	r.want(r.await("it lets go", func() bool { return !r.raised }) == short(timeout), "after short(T)")
}

func TestALinkThatIsMostlyDownIsLost(t *testing.T) {
	r := activeRig(t, nil)
	for i := range time.Duration(5) {
		r.post(i*time.Second, LinkChanged{Why: "no carrier"})
		r.post(i*time.Second+900*ms, LinkChanged{Up: true})
	}
	r.run(5 * time.Second)
	r.want(r.ran(BecomeStandby), "it gives way")
}

func TestAHostThatIsNotReadySaysSoAndWaits(t *testing.T) {
	r := newRig(t, nil)
	r.post(0, HostChecked{Trouble: "run_dir is full"})
	r.run(time.Minute)
	me := r.etcd.Member("a")
	r.want(r.etcd.Term == nil && me.Obstacle == record.HostNotReady && me.Trouble == "run_dir is full", "no term, and the reason")
	r.post(0, HostChecked{})
	r.await("it serves", r.serves)
}
