//go:build system

package postgresql

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

func TestSystemOperatorCommands(t *testing.T) {
	takeTurn(t)
	c := pglab.New(t, pglab.Options{AsPostgres: []string{"b"}, SmallWAL: true})
	w := c.StartWriter(50 * time.Millisecond)
	primary := c.WaitInSync()
	standby, other := c.Others(primary)[0], c.Others(primary)[1]
	command := func(code int, phrase string, args ...string) {
		t.Helper()
		result := c.Run(append([]string{"postgresql"}, args...)...)
		if result.Code != code || !regexp.MustCompile(phrase).MatchString(result.Stdout+result.Stderr) {
			t.Fatalf("want %d and %q: %s", code, phrase, result)
		}
	}
	everywhere := func(query, want string) {
		t.Helper()
		for _, n := range c.Nodes {
			if got := c.SQL(n, query); got != want {
				t.Fatalf("%s on %s: got %q, want %q", query, n, got, want)
			}
		}
	}

	command(1, "unrecognized configuration parameter", "set", "no_such_mem=7MB")
	command(1, "invalid value", "set", "work_mem=plenty")
	command(1, "must be less than max_connections", "set", "max_connections=2")
	command(1, "names a program or a file", "set", "restore_command=true")
	command(1, "set by baton", "set", "synchronous_standby_names=")
	command(0, "holds no settings", "show")

	const awkward = "it's $(true) \\ \"x\" # é'\nfsync = 'off"
	command(0, "No server needs a restart", "set", "work_mem=7MB", "app.note="+awkward)
	everywhere("select current_setting('app.note'), current_setting('fsync')", awkward+"|on")

	const ordersKey = "/baton/postgresql/postgresql_orders"
	_, err := c.EtcdClient().Put(c.Context(), ordersKey, `{"format": 1, "settings_id": "00000000000000ff", "settings": {"restore_command": "true"}}`)
	c.Must(err)
	for _, n := range c.Nodes {
		c.WaitLog(n, "names a program or a file")
	}
	everywhere("select current_setting('work_mem'), current_setting('restore_command')", "7MB|")

	// As after a wipe of etcd: the next change must start from what the nodes have.
	_, err = c.EtcdClient().Delete(c.Context(), ordersKey)
	c.Must(err)
	command(0, "holds no settings", "show")
	command(0, "pending on a, b, c, for max_connections, max_wal_senders", "set", "max_connections=50", "max_wal_senders=12", "--reset", "work_mem")
	command(0, `(?s)app.note +it's.*max_connections +50.*c +yes +max_connections, max_wal_senders`, "show")
	everywhere("select current_setting('app.note'), current_setting('work_mem')", awkward+"|4MB")

	// The wrong order, for a limit that rises, strands nobody.
	command(0, "restarted PostgreSQL on "+primary.Name, "restart", primary.Name)
	answers(c, other, "show max_wal_senders", "12")
	c.WaitCommit(w)

	command(1, "is the primary", "reinit", primary.Name, "--confirm")
	command(2, "add --confirm", "reinit", standby.Name)
	command(0, "has a fresh copy", "reinit", standby.Name, "--confirm")
	if _, err := os.Stat(pglab.Home(standby, "saved/data/PG_VERSION")); err != nil {
		t.Errorf("the old database is not kept: %v", err)
	}
	command(1, "holds an earlier database", "reinit", standby.Name, "--confirm")

	// This passes the trial. It costs one standby, which comes back with the next change.
	command(0, "pending", "set", "unix_socket_group=no-such-group")
	command(1, "stopped at step 1 ", "restart", "--timeout", "2")
	waitAdvice(c, "PostgreSQL does not start")
	command(0, "changed", "set", "--reset", "unix_socket_group")
	c.WaitInSync()
	c.WaitResult("every server to answer", func(r harness.Result) bool { return strings.Count(r.Stdout, `"loaded": true`) == 3 }, "postgresql", "show", "--json")

	command(0, "pending", "set", "max_connections=40")
	command(0, "on "+primary.Name+", then .*No server needs a restart", "restart")
	everywhere("show max_connections", "40")
	if active, _ := audit(t, c, w); active != primary {
		t.Errorf("the role moved from %s to %s", primary, active)
	}
	if status := c.MustRun("status"); len(regexp.MustCompile(`streaming +\d+ +\S+ +yes\n`).FindAllString(status, -1)) != 2 || !strings.Contains(status, " primary ") {
		t.Errorf("status does not show a primary and two synchronous standbys:\n%s", status)
	}
	c.MustRun("pause")
	command(1, "paused", "restart", standby.Name)
}
