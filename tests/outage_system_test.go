//go:build system

package tests

import (
	"os/exec"
	"testing"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func TestSystemOutageOfTwoMinutesGoesUnnoticed(t *testing.T) {
	t.Parallel()
	binary, err := exec.LookPath("etcd")
	if err != nil {
		harness.Unavailable(t, err)
	}
	g := harness.New(t, harness.Options{EtcdMembers: 3, Etcd: lab.EtcdOptions{Binary: binary}, DefaultTimings: true})
	rideOutEtcdOutage(t, g, 2*time.Minute)
	wantCleanHandover(t, g, g.WaitSteady())
}
