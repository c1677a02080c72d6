//go:build system

package postgresql

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

func TestSystemFailover(t *testing.T) {
	takeTurn(t)
	c := pglab.New(t, pglab.Options{AsPostgres: []string{"b", "c"}, Settings: harness.Settings{"log.level": "debug"}})
	w := c.StartWriter(10 * time.Millisecond)
	old := c.WaitInSync()
	c.WaitCommit(w)
	appendTo(c, old, "postgresql.conf", "work_mem = 7MB")

	// The old primary gets a row that no standby has, so that it must be rewound.
	old.Cut()
	cut := time.Now()
	c.SQL(old, "set synchronous_commit = local; insert into commits values (-1)")
	old.PowerOff()
	commit := c.WaitCommit(w)
	t.Logf("%s took writes after %s", commit.Server, commit.Acked.Sub(cut))

	pglab.Boot(old)
	old.Heal()
	c.MustExec(old, "pg_ctl", "start", "-D", pglab.Data(old), "-l", pglab.Home(old, "postgresql.log"))
	if result := c.TrySQL(old, "insert into commits values (-2)"); !strings.Contains(result.Stderr, "read-only") {
		t.Fatalf("the old primary, started by hand, is not read-only: %s", result)
	}

	c.StartNode(old)
	active, _ := audit(t, c, w)
	if got := c.SQL(old, "select count(*), current_setting('work_mem') from commits where id < 0"); got != "0|7MB" {
		t.Errorf("the old primary should have lost its own row, and kept its own setting: %s", got)
	}
	wantLog(t, old, "is kept in "+pglab.Home(old, "saved/wal-"))
	if strings.Contains(old.Log(), "copying") {
		t.Errorf("the old primary was copied, and not rewound")
	}
	wantNoPassword(t, c)
	fenceHookComesFirst(t, c, w, active)
}

func wantNoPassword(t *testing.T, c *pglab.Cluster) {
	places := map[string]string{}
	for _, n := range c.Nodes {
		places[n.Name+"'s log"], places[n.Name+"'s server's log"] = n.Log(), pglab.ServerLog(n)
		places[n.Name+"'s settings"] = c.SQL(n, "select setting from pg_settings")
		for _, pid := range n.PIDs() {
			for _, file := range []string{"cmdline", "environ"} {
				text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file)) // it may have ended
				places[fmt.Sprint(file, " of ", pid)] = string(text)
			}
		}
	}
	records, err := c.EtcdClient().Get(c.Context(), "/", clientv3.WithPrefix())
	c.Must(err)
	for _, kv := range records.Kvs {
		places[string(kv.Key)] = string(kv.Value)
	}
	for place, text := range places {
		if strings.Contains(text, c.Password[:16]) {
			t.Errorf("the password is in %s", place)
		}
	}
}

// With all of baton frozen nobody demotes the old primary. A fence hook is still the proof, though there is a gate.
// The first successor's server dies while that hook runs. It must give the term up before it strikes the other standby off.
func fenceHookComesFirst(t *testing.T, c *pglab.Cluster, w *pglab.Writer, old *harness.Node) {
	wait, letFence := c.Gate()
	for _, n := range c.Nodes {
		n.Set(harness.Settings{"hooks.trigger_fence": "touch " + n.Path("socket/fencing") + "; " + wait + "; " + c.PowerSwitch()})
		reload(c, n)
	}
	old.Freeze(harness.Supervisor, harness.Guard)
	var first *harness.Node
	c.Wait("a fence hook to begin", func() bool {
		for _, n := range c.Others(old) {
			if _, err := os.Stat(n.Path("socket/fencing")); err == nil {
				first = n
			}
		}
		return first != nil
	})
	first.Kill("postgres")
	c.WaitLog(first, "no longer fit to be active")
	letFence()
	c.Wait("a commit on another primary", func() bool { return c.WaitCommit(w).Server != old.Name })
	if !old.Host.IsOff() {
		t.Fatal("another node was promoted while the old primary's host was on")
	}
	pglab.Boot(old)
	c.StartNode(old)
	audit(t, c, w)
}
