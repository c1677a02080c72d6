//go:build long || system

package tests

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"baton/internal/record"
	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func TestRestoredLockIsNotTakenForALiveOne(t *testing.T) { t.Parallel(); testRestoredLock(t, "") }

// testRestoredLock restores a's lock after the role has moved to b. etcd renews every lease
// when it starts, so restarts keep that lock alive with nobody behind it.
func testRestoredLock(t *testing.T, program string) {
	g, a, b := groupLedByA(t, harness.Options{Etcd: lab.EtcdOptions{Binary: program}})
	c, member, backup := g.Node("c"), g.Etcd.Members[0], filepath.Join(g.Dir, "backup")
	g.Must(member.Host.Freeze(), os.CopyFS(backup, os.DirFS(member.DataDir)), member.Host.Thaw())
	g.WaitSteady()
	g.MustRun("switchover", "--to", "b")
	a.Stop()
	g.WaitSteady()
	lost, mark := g.Status().Term, len(g.Hooks())

	g.Must(g.Etcd.Wipe())
	b.PowerOff()
	g.Must(os.Rename(backup, member.DataDir))
	g.StartEtcd()
	g.WaitLog(c, "wiped or restored")
	lifespan := (&record.Member{Profile: record.Profile{Timings: record.Timings{LeaseTTL: harness.LeaseTTL}}}).Lifespan()
	for end := time.Now().Add(2 * lifespan); time.Now().Before(end); {
		time.Sleep(harness.LeaseTTL / 2)
		g.StopEtcd()
		g.StartEtcd()
	}

	g.WaitActive(c)
	fenced := false
	for _, run := range g.Hooks()[mark:].On(c) {
		fenced = fenced || run.OK() && run.Env["BATON_FENCE_TARGET"] == b.Name
		if run.Hook != harness.BecomeActive {
			continue
		}
		term, err := strconv.ParseUint(run.Env["BATON_TERM"], 10, 64)
		g.Must(err)
		if !fenced || term <= lost {
			t.Errorf("c was promoted in term %d, after b's term %d; b was fenced: %t", term, lost, fenced)
		}
	}
}
