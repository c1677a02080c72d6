//go:build system

package postgresql

import (
	"strings"
	"testing"
	"time"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

func TestSystemFailover(t *testing.T) {
	takeTurn(t)
	c := pglab.New(t, pglab.Options{AsPostgres: []string{"b", "c"}})
	w := c.StartWriter(10 * time.Millisecond)
	old := c.WaitInSync()
	c.WaitCommit(w)

	// The old primary gets a row that no standby has, so that it must be rewound.
	old.Cut()
	cut := time.Now()
	c.SQL(old, "set synchronous_commit = local; insert into commits values (-1)")
	old.PowerOff()
	commit := c.WaitCommit(w)
	t.Logf("%s took writes after %s", commit.Server, commit.Acked.Sub(cut))

	old.PowerOn()
	old.Heal()
	c.Exec(old.Host, c.AsOwner(pglab.Bin+"/pg_ctl", "start", "-D", old.Path("pg/data"), "-l", old.Path("pg/postgresql.log")))
	if result := c.TrySQL(old, "insert into commits values (-2)"); !strings.Contains(result.Stderr, "read-only") {
		t.Fatalf("the old primary, started by hand, is not read-only: %s", result)
	}

	c.StartNode(old)
	audit(t, c, w)
	if rows := c.SQL(old, "select count(*) from commits where id < 0"); rows != "0" {
		t.Errorf("the old primary still has its own row")
	}
	if log := pglab.Log(old, "follow.log"); !strings.Contains(log, "is kept in "+old.Path("pg/saved/wal-")) || strings.Contains(log, "copying") {
		t.Errorf("the old primary was not rewound:\n%s", log)
	}
}

// With all of baton frozen nobody demotes the old primary, and only a fence command keeps it from answering reads.
func TestSystemFenceCommandPowersTheOldPrimaryOff(t *testing.T) {
	takeTurn(t)
	c := pglab.New(t, pglab.Options{PowerFence: true, SmallWAL: true})
	w := c.StartWriter(20 * time.Millisecond)
	old := c.WaitInSync()
	c.WaitCommit(w)
	old.Freeze(harness.Supervisor, harness.Guard)
	c.Wait("a commit on another primary", func() bool { return c.WaitCommit(w).Server != old.Name })
	if !old.Host.IsOff() {
		t.Fatal("another node was promoted while the old primary's host was on")
	}
	old.PowerOn()
	c.StartNode(old)
	audit(t, c, w)
}
