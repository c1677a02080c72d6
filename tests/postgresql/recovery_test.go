//go:build system

package postgresql

import (
	"os"
	"strings"
	"testing"
	"time"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

// The only node in sync loses power. The stale ones must wait for it, and it must come back by itself.
func TestSystemLastInSyncNodeRecovers(t *testing.T) {
	takeTurn(t)
	c := pglab.New(t, pglab.Options{SmallWAL: true})
	w := c.StartWriter(20 * time.Millisecond)
	primary := c.WaitInSync()
	for _, n := range c.Others(primary) {
		n.Stop()
		n.PowerOff()
	}
	c.WaitCommit(w)
	primary.PowerOff()
	for _, n := range c.Others(primary) {
		n.PowerOn()
		c.StartNode(n)
	}
	c.WaitStatus("the stale nodes to be refused", func(s harness.Status) bool { return strings.Contains(s.Blocked, "is not in sync") })
	primary.PowerOn()
	c.StartNode(primary)
	c.WaitCommit(w)
	audit(t, c, w)
}

// Standbys that no rewind can mend are copied afresh, and what they had is kept.
func TestSystemFreshCopies(t *testing.T) {
	takeTurn(t)
	c := pglab.New(t, pglab.Options{SmallWAL: true})
	w := c.StartWriter(20 * time.Millisecond)
	primary := c.WaitInSync()
	behind, halfRewound := c.Others(primary)[0], c.Others(primary)[1]
	for _, n := range c.Others(primary) {
		n.Stop()
		n.Kill("postgres")
	}
	c.Must(os.WriteFile(halfRewound.Path("pg/rewinding"), nil, 0o644))
	c.WaitCommit(w)
	c.SQL(primary, "alter system set wal_keep_size = 0; select pg_reload_conf();"+
		strings.Repeat("create temporary table t (); drop table t; select pg_switch_wal(); checkpoint;", 4)+
		"alter system reset wal_keep_size; select pg_reload_conf()")
	c.StartNode(behind)
	c.StartNode(halfRewound)
	audit(t, c, w)
	for n, why := range map[*harness.Node]string{behind: "no longer has the WAL", halfRewound: "a rewind did not finish"} {
		if _, err := os.Stat(n.Path("pg/saved/data/PG_VERSION")); err != nil || !strings.Contains(pglab.Log(n, "follow.log"), why) {
			t.Errorf("%s did not keep its database and say %q: %v", n, why, err)
		}
	}
}

// A standby is promoted behind baton's back, and then the real primary picks the same timeline number.
func TestSystemTimelineCollision(t *testing.T) {
	takeTurn(t)
	c := pglab.New(t, pglab.Options{SmallWAL: true})
	w := c.StartWriter(20 * time.Millisecond)
	primary := c.WaitInSync()
	rogue, heir := c.Others(primary)[0], c.Others(primary)[1]
	rogue.Stop()
	promote := c.AsOwner(rogue.Path("etc/hook.sh"), "promote")
	promote.Env = append(harness.Environ(t), "BATON_NODE="+rogue.Name, "BATON_TERM=1")
	if result := c.Exec(rogue.Host, promote); result.Code != 0 {
		t.Fatalf("%s", result)
	}
	direct := pglab.StartWriter(c.Operator, rogue.Host.IP4, c.App, 100*time.Millisecond)
	t.Cleanup(direct.Stop)
	c.Wait("a commit to be held", func() bool {
		return c.SQL(rogue, "select count(*) > 0 from pg_stat_activity where wait_event = 'SyncRep'") == "t"
	})
	c.MustRun("switchover", "--to", heir.Name)
	c.StartNode(rogue)
	audit(t, c, w, direct)
	if log := pglab.Log(rogue, "follow.log"); !strings.Contains(log, "never saw") {
		t.Errorf("the timelines were not told apart:\n%s", log)
	}
}
