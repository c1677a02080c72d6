package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func withRestart(c *Config) { c.MaxRestart, c.Takeover = 1, record.TakeoverInSync }

func (r *rig) awaitRestart() {
	r.t.Helper()
	r.unfit = true
	r.await("it restarts the service", func() bool { return r.ran(Restart) })
}

func TestNoClientReachesARestartedServiceUntilTheHookHasSucceeded(t *testing.T) {
	r := activeRig(t, withRestart, "b")
	r.awaitRestart()
	r.want(!r.raised && r.n.Local().Closed, "closed")
	r.unfit = false
	r.await("it serves again", r.serves)
	r.want(r.ran(BecomeClustered) && r.inSync("a", "b"), "with b in sync again")
}

func TestIfTheHookFailsAfterARestartTheSetShrinksFirst(t *testing.T) {
	r := activeRig(t, withRestart, "b")
	r.awaitRestart()
	r.unfit, r.failing[BecomeClustered] = false, true
	r.await("it serves again", r.serves)
	r.want(r.inSync("a"), "without b")
}

func TestARestartThatFailsLeavesTheStandbysTheirRight(t *testing.T) {
	r := activeRig(t, withRestart, "b")
	r.awaitRestart()
	r.change(func(s *record.Snapshot) { s.Member("b").Standby = record.Unfit })
	r.await("it gives up", func() bool { return !r.etcd.Term.IsHeld() })
	r.want(r.inSync("a", "b"), "b is in sync, though it could not follow meanwhile")
}

func TestWhereClientsCannotBeKeptAwayAFailoverGoesBeforeARestart(t *testing.T) {
	r := activeRig(t, func(c *Config) { c.MaxRestart, c.Addresses = 1, "" }, "b")
	r.change(func(s *record.Snapshot) { s.Member("b").Takeover = record.TakeoverInSync })
	r.unfit = true
	r.run(checkLapse + time.Second)
	r.want(!r.ran(Restart) && r.etcd.Term.State == record.Released && r.inSync("a", "b"), "released, with b in sync")
}

func TestWhereNobodyInsistsOnSyncARestartKeepsTheAddressAndShrinksTheSet(t *testing.T) {
	r := activeRig(t, func(c *Config) { c.MaxRestart = 1 }, "b")
	r.awaitRestart()
	r.run(time.Second)
	r.want(r.raised && count[DropAddress](r) == 0 && r.inSync("a"), "the address stays, and b is struck off")
}

func keeps(c *Config) { c.KeepsWhenAllUnfit, c.CheckInterval = true, time.Second }

func TestWithKeepAnUnfitHolderStaysUntilAFitNodeCanTakeOver(t *testing.T) {
	r := activeRig(t, keeps, "b")
	r.unfit = true
	r.await("it is unfit", func() bool { return r.n.Local().Member.Active == record.Unfit })
	r.run(900 * ms) // b's checks are out of step with a's
	r.change(func(s *record.Snapshot) { s.Member("b").Active = record.Unfit })
	r.run(time.Minute)
	r.want(r.serves() && len(r.hooks) == 0 && r.etcd.Member("a").Waiting == keptUnfit, "it stays, and says why")
	r.change(func(s *record.Snapshot) { s.Member("b").Active = record.Fit })
	r.run(time.Second)
	r.want(r.etcd.Term.State == record.Released, "it gives way")
}

func TestWithKeepTheRestartsRunOutAndClientsComeBack(t *testing.T) {
	r := activeRig(t, func(c *Config) { keeps(c); withRestart(c) }, "b")
	r.change(func(s *record.Snapshot) { s.Member("b").Active = record.Unfit })
	r.awaitRestart()
	r.run(time.Minute)
	r.want(r.serves() && len(r.hooks) == 2 && r.ran(BecomeClustered), "one restart, the cluster hook, and the address")
}
