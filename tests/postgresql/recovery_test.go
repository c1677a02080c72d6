//go:build system

package postgresql

import (
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

func TestSystemOutagesOfEveryHost(t *testing.T) {
	takeTurn(t)
	c := pglab.New(t, pglab.Options{Debian: true})
	if got := c.SQL(c.Nodes[1], "show work_mem"); got != "5MB" {
		t.Errorf("Debian's settings have not come along with the copy: work_mem is %s", got)
	}
	w := c.StartWriter(20 * time.Millisecond)
	restoredHostBootsFirst(t, c, w)
	lastInSyncNodeRecovers(t, c, w)
}

// All hosts go off. One gets an older snapshot of its disk back, and boots first.
func restoredHostBootsFirst(t *testing.T, c *pglab.Cluster, w *pglab.Writer) {
	primary := c.WaitInSync()
	restored, good := c.Others(primary)[0], c.Others(primary)[1]
	restoreAfterOutage(c, restored, func() {
		c.WaitCommit(w)
		audit(t, c, w)
	})

	pglab.Boot(restored)
	c.StartNode(restored)
	c.WaitStatus("the restored node to wait for another", func(s harness.Status) bool { return strings.Contains(s.Blocked, "not yet shown to reach") })
	c.Stays(time.Second, "the restored node to stay a standby", func() bool { return c.SQL(restored, "select pg_is_in_recovery()") == "t" })
	pglab.Boot(good)
	c.StartNode(good)
	if commit := c.WaitCommit(w); commit.Server != good.Name {
		t.Fatalf("%s was promoted, and not %s", commit.Server, good)
	}
	pglab.Boot(primary)
	c.StartNode(primary)
	audit(t, c, w)
}

// The only node in sync loses power. The stale ones must wait for it, and it must come back by itself.
func lastInSyncNodeRecovers(t *testing.T, c *pglab.Cluster, w *pglab.Writer) {
	primary := c.WaitInSync()
	for _, n := range c.Others(primary) {
		n.Stop()
		n.PowerOff()
	}
	c.WaitCommit(w)
	primary.PowerOff()
	for _, n := range c.Others(primary) {
		pglab.Boot(n)
		c.StartNode(n)
	}
	c.WaitStatus("the stale nodes to be refused", func(s harness.Status) bool { return strings.Contains(s.Blocked, "is not in sync") })
	pglab.Boot(primary)
	c.StartNode(primary)
	c.WaitCommit(w)
	audit(t, c, w)
}

func TestSystemFreshCopies(t *testing.T) {
	takeTurn(t)
	c := pglab.New(t, pglab.Options{SmallWAL: true})
	w := c.StartWriter(20 * time.Millisecond)
	beyondRewinding(t, c, w)
	timelineCollision(t, c, w)
	newHost(t, c, w)
}

// Standbys that no rewind can mend are copied afresh, and what they had is kept. Their slots do not keep WAL without end.
func beyondRewinding(t *testing.T, c *pglab.Cluster, w *pglab.Writer) {
	primary := c.WaitInSync()
	behind, halfRewound := c.Others(primary)[0], c.Others(primary)[1]
	if bound := c.SQL(primary, "show max_slot_wal_keep_size"); bound == "-1" {
		t.Errorf("slots have no bound")
	}
	for _, n := range c.Others(primary) {
		n.Stop()
		n.Kill("postgres")
	}
	c.Must(os.WriteFile(pglab.Home(halfRewound, "rewinding"), nil, 0o644))
	c.WaitCommit(w)
	c.SQL(primary, "alter system set wal_keep_size = 0; alter system set max_slot_wal_keep_size = 1; select pg_reload_conf();"+
		strings.Repeat("create temporary table t (); drop table t; select pg_switch_wal(); checkpoint;", 5)+
		"alter system reset wal_keep_size; alter system reset max_slot_wal_keep_size; select pg_reload_conf()")
	answers(c, primary, "select count(*) from pg_replication_slots", "0")
	c.StartNode(behind)
	c.StartNode(halfRewound)
	audit(t, c, w)
	for n, why := range map[*harness.Node]string{behind: "no longer has the WAL", halfRewound: "a rewind did not finish"} {
		wantLog(t, n, why)
		_, err := os.Stat(pglab.Home(n, "saved/data/PG_VERSION"))
		c.Must(err)
	}
}

// A standby is promoted behind baton's back, and then the real primary picks the same timeline number.
func timelineCollision(t *testing.T, c *pglab.Cluster, w *pglab.Writer) {
	primary := c.WaitInSync()
	rogue, heir := c.Others(primary)[0], c.Others(primary)[1]
	rogue.Stop()
	c.MustExec(rogue, "pg_ctl", "promote", "-D", pglab.Data(rogue))
	direct := pglab.StartWriter(c.Operator, rogue.Host.IP4, c.App, 100*time.Millisecond)
	defer direct.Stop()
	answers(c, rogue, "select count(*) > 0 from pg_stat_activity where wait_event = 'SyncRep'", "t")
	c.MustRun("switchover", "--to", heir.Name)
	c.StartNode(rogue)

	// It still has the database that the last copy replaced.
	waitAdvice(c, "never saw, so a fresh copy is needed, but "+pglab.Home(rogue, "saved/data"))
	c.Must(os.RemoveAll(pglab.Home(rogue, "saved/data")))
	audit(t, c, w, direct)
}

// A new host has another database at first, as Debian's package makes one. Then it copies with the user's command, and holds no commit.
func newHost(t *testing.T, c *pglab.Cluster, w *pglab.Writer) {
	primary, n := c.WaitInSync(), c.AddNode("d")
	c.Configure(n)
	c.InitDB(n)
	before, err := os.ReadFile(pglab.Data(n) + "/postgresql.conf")
	c.Must(err)
	finish, letFinish := c.Gate()
	n.Set(harness.Settings{"postgresql.synchronous": false, "postgresql.clone": pglab.Bin + `/pg_basebackup -c fast -D "$BATON_CLONE_DIR" && touch "$BATON_CLONE_DIR/by-hand" && ` + finish})
	c.StartNode(n)
	waitAdvice(c, "is not a copy of the database on "+primary.Name)
	if after, _ := os.ReadFile(pglab.Data(n) + "/postgresql.conf"); string(after) != string(before) || len(n.PIDs("postgres")) > 0 {
		t.Fatal("another database was changed, or started")
	}
	c.Must(os.Rename(pglab.Data(n), n.Path("pg/other")))
	waitAdvice(c, "copying the database from "+primary.Name+", 90% done")
	letFinish()
	c.WaitStatus("the new host to be a fit standby", func(s harness.Status) bool { return member(s, n).FitStandby })
	_, err = os.Stat(pglab.Data(n) + "/by-hand")
	c.Must(err)
	c.Stays(time.Second, "the replica to hold no commit", func() bool {
		return c.SQL(primary, "select sync_state from pg_stat_replication where application_name = 'd'") == "async"
	})
	if result := c.Run("switchover", "--to", n.Name, "--timeout", "1s"); result.Code == 0 {
		t.Fatalf("a replica that holds no commit was promoted: %s", result)
	}
	n.Set(harness.Settings{"postgresql.synchronous": true})
	reload(c, n)
	audit(t, c, w)
}

// restoreAfterOutage takes a snapshot of a node's disk, lets time pass, powers all hosts off at once, and puts the snapshot back.
func restoreAfterOutage(c *pglab.Cluster, restored *harness.Node, meanwhile func()) {
	restored.Freeze()
	c.Must(exec.Command("cp", "-a", restored.Path("pg"), restored.Path("snapshot")).Run())
	restored.Thaw()
	meanwhile()
	c.WaitInSync() // if it alone were in sync, there would be nothing better to promote
	for _, n := range c.Nodes {
		n.Freeze() // so that none has the time to strike another off
	}
	for _, n := range c.Nodes {
		n.PowerOff()
	}
	c.Must(os.RemoveAll(restored.Path("pg")), os.Rename(restored.Path("snapshot"), restored.Path("pg")))
}
