//go:build system

package postgresql

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

// day is a whole cluster under load, before one of the faults that databases have.
type day struct {
	*pglab.Cluster
	t                       *testing.T
	w                       *pglab.Writer
	primary, standby, other *harness.Node
}

// live takes one cluster through the faults, and audits it after each.
func live(t *testing.T, faults ...func(day)) {
	takeTurn(t)
	c := pglab.New(t, pglab.Options{AsPostgres: []string{"a", "c"}, SmallWAL: true})
	w := c.StartWriter(25 * time.Millisecond)
	primary := c.WaitInSync()
	for i, fault := range faults {
		began := time.Now()
		c.Note("fault %d", i+1)
		fault(day{c, t, w, primary, c.Others(primary)[0], c.Others(primary)[1]})
		c.WaitCommit(w)
		primary, _ = audit(t, c, w)
		t.Logf("fault %d took %.1fs", i+1, time.Since(began).Seconds())
	}
}

func TestSystemChangedSettings(t *testing.T) {
	live(t, backupRestoredElsewhere, overruledMode, raisedAndLoweredLimits, logicalSlot, editedAccess, newPassword, squatter, typoInSettings)
}

func TestSystemStallsAndLoad(t *testing.T) {
	live(t, stuckReceiver, blockedReplay, everyConnectionTaken, longRecovery, pausedStandby, tooFewStandbys)
}

func TestSystemQuietOutages(t *testing.T) {
	live(t, smartShutdown, pausedReplayUnderRemoteApply, typoAndNoStandby)
}

func TestSystemCheckpointAndOldBackup(t *testing.T) { live(t, busyCheckpointer, backupStartedByHand) }

func TestSystemHungDisk(t *testing.T) {
	harness.NeedHungFolders(t)
	live(t, restartOnAHungDisk)
}

func (d day) wantSamePrimary() {
	d.t.Helper()
	if commit := d.WaitCommit(d.w); commit.Server != d.primary.Name {
		d.t.Fatalf("the primary has moved from %s to %s", d.primary, commit.Server)
	}
}

func (d day) pgCtl(n *harness.Node, action string) {
	d.t.Helper()
	d.MustExec(n, "pg_ctl", action, "-D", pglab.Data(n), "-l", pglab.Home(n, "postgresql.log"))
}

// receiver returns the process by which a standby streams.
func receiver(c *pglab.Cluster, n *harness.Node) int {
	pid, err := strconv.Atoi(c.SQL(n, "select pid from pg_stat_wal_receiver"))
	c.Must(err)
	return pid
}

// session runs statements in the background, until the function that it returns is called.
func session(c *pglab.Cluster, n *harness.Node, statements string) (end func()) {
	psql := c.Background(n.Host, c.AsOwner(pglab.Bin+"/psql", "-Xq", "-h", n.Path("socket"), "-c", statements), n.Path("sessions.log"))
	return func() { _ = psql.Signal(syscall.SIGINT) } // it may have been ended
}

func overruledMode(d day) {
	const earn = "must earn their place in the in-sync set again"
	for _, overrule := range []func(){
		func() { d.SQL(d.primary, "alter system set synchronous_standby_names = ''") },
		func() { d.SQL(d.primary, "alter system set synchronous_commit = off") },
		func() { appendTo(d.Cluster, d.primary, "postgresql.conf", "synchronous_standby_names = 'ANY 1 (*)'") },
	} {
		before := strings.Count(d.primary.Log(), earn)
		overrule()
		d.SQL(d.primary, "select pg_reload_conf()")
		d.Wait("the set to shrink", func() bool { return strings.Count(d.primary.Log(), earn) > before })
		answers(d.Cluster, d.primary, "select left(current_setting('synchronous_standby_names'), 7), current_setting('synchronous_commit')", "FIRST 2|on")
		d.WaitInSync()
	}
	d.wantSamePrimary()
}

// Each change is made on the primary alone, which for a raise is the wrong order.
func raisedAndLoweredLimits(d day) {
	appendTo(d.Cluster, d.primary, "postgresql.conf", "max_connections = 150")
	d.pgCtl(d.primary, "restart")
	for _, n := range d.Others(d.primary) {
		answers(d.Cluster, n, "show max_connections", "150")
	}
	d.wantSamePrimary()
	audit(d.t, d.Cluster, d.w)

	// The successor has the higher limit only for as long as it runs.
	d.MustRun("switchover", "--to", d.standby.Name)
	audit(d.t, d.Cluster, d.w)
	backupRestoredElsewhere(day{d.Cluster, d.t, d.w, d.standby, d.primary, d.other})
	d.pgCtl(d.standby, "stop")
	answers(d.Cluster, d.standby, "select current_setting('max_connections'), pg_is_in_recovery()", "100|f")
}

func logicalSlot(d day) {
	d.MustRun("switchover", "--to", d.standby.Name) // for a term with a restart left
	d.WaitInSync()
	d.SQL(d.standby, "alter system set wal_level = logical")
	d.pgCtl(d.standby, "restart")
	answers(d.Cluster, d.standby, "select pg_is_in_recovery()", "f")
	d.WaitInSync()
	d.SQL(d.standby, "select pg_create_logical_replication_slot('reader', 'pgoutput')")
	waitAdvice(d.Cluster, "do not move with the primary, and are dropped when it does: reader")
	d.MustRun("switchover", "--to", d.primary.Name)
	waitAdvice(d.Cluster, "dropped the replication slot reader")
	answers(d.Cluster, d.standby, "select count(*) from pg_replication_slots", "0")
}

// The user replaces pg_hba.conf with one that knows neither the standbys nor baton.
func editedAccess(d day) {
	const own = "local template1 postgres peer\nlocal all all scram-sha-256\n"
	path := filepath.Join(pglab.Data(d.primary), "pg_hba.conf")
	d.Must(os.WriteFile(path, []byte(own), 0o600))
	d.MustExec(d.primary, "psql", "-Xh", d.primary.Path("socket"), "-d", "template1", "-c", "select pg_reload_conf(), pg_sleep(0.1)",
		"-c", "select pg_terminate_backend(pid) from pg_stat_activity where pid <> pg_backend_pid() and backend_type in ('client backend', 'walsender')")
	answers(d.Cluster, d.primary, "select count(*) from pg_stat_replication where sync_state = 'sync'", "2")
	if text, _ := os.ReadFile(path); !strings.Contains(string(text), own) {
		d.t.Fatalf("the user's lines are gone:\n%s", text)
	}
	d.wantSamePrimary()
}

func newPassword(d day) {
	const stored = "select rolpassword from pg_authid where rolname = 'replicator'"
	before := d.SQL(d.primary, stored)
	for _, n := range d.Nodes {
		d.Must(os.WriteFile(n.Path("password"), []byte("\ufeffanother password, typed in an editor\r\n"), 0o600))
	}
	d.Wait("the role to get the password", func() bool { return d.SQL(d.primary, stored) != before })
	old := receiver(d.Cluster, d.standby)
	d.Must(syscall.Kill(old, syscall.SIGTERM))
	answers(d.Cluster, d.standby, fmt.Sprintf("select status from pg_stat_wal_receiver where pid <> %d", old), "streaming")
}

func backupRestoredElsewhere(d day) {
	commits := len(d.w.Commits())
	dir := d.other.Path("socket/elsewhere/data")
	d.backUp(dir)
	d.MustExec(d.other, "pg_ctl", "start", "-D", dir, "-l", dir+".log", "-o", "-p 5999 -k "+filepath.Dir(dir))
	d.MustExec(d.other, "pg_ctl", "promote", "-D", dir)
	rows := d.MustExec(d.other, "psql", "-XAtq", "-h", filepath.Dir(dir), "-p", "5999", "-c", "insert into commits values (-1); select count(*) from commits")
	if count, _ := strconv.Atoi(strings.TrimSpace(rows)); count <= commits {
		d.t.Errorf("the restored backup has %q rows, and should have over %d", rows, commits)
	}
	d.MustExec(d.other, "pg_ctl", "stop", "-m", "immediate", "-D", dir)
	d.Must(os.RemoveAll(dir))
}

func stuckReceiver(d day) {
	pid := receiver(d.Cluster, d.standby)
	d.Must(syscall.Kill(pid, syscall.SIGSTOP))
	stopped := time.Now()
	time.Sleep(100 * time.Millisecond)
	d.t.Logf("commits went on after %s", d.WaitCommit(d.w).Acked.Sub(stopped))
	if s := d.Status(); member(s, d.standby).InSync || !member(s, d.other).InSync {
		d.t.Fatalf("only the stuck standby should be struck off: %s", s.Raw)
	}
	d.Must(syscall.Kill(pid, syscall.SIGCONT))
	d.WaitInSync()

	// One that is promoted before it is struck off would wait for its receiver to end, so it is restarted.
	wantOneSlowStart := d.slowNextStart(d.standby)
	d.Must(syscall.Kill(receiver(d.Cluster, d.standby), syscall.SIGSTOP))
	d.MustRun("switchover", "--to", d.standby.Name)
	if commit := d.WaitCommit(d.w); commit.Server != d.standby.Name {
		d.t.Fatalf("%s gave its takeover up to %s", d.standby, commit.Server)
	}
	wantOneSlowStart()
}

// slowNextStart makes the node's next recovery take longer than health.deadman.
func (d day) slowNextStart(n *harness.Node) (wantOneSlowStart func()) {
	const start = "starting PostgreSQL 1"
	flag := n.Path("socket/slow")
	d.Must(os.WriteFile(flag, nil, 0o644))
	d.SQL(n, "alter system set restore_command = 'rm "+flag+" 2>/dev/null && sleep 7; exit 1'")
	starts := strings.Count(pglab.ServerLog(n), start)
	return func() {
		if _, err := os.Stat(flag); err == nil || strings.Count(pglab.ServerLog(n), start) != starts+1 {
			d.t.Fatal("the recovery was not slow, or was begun again")
		}
		d.SQL(n, "alter system reset restore_command; select pg_reload_conf()")
	}
}

// holdReplayUp has a query on the standby hold a lock that the replay needs.
func holdReplayUp(c *pglab.Cluster, primary, standby *harness.Node) (end func()) {
	c.SQL(primary, "create table if not exists report ()")
	answers(c, standby, "select count(*) from report", "0")
	end = session(c, standby, "begin; select from report; select pg_sleep(600)")
	answers(c, standby, "select count(*) from pg_stat_activity where wait_event = 'PgSleep'", "1")
	c.SQL(primary, "truncate report")
	answers(c, standby, "select wait_event_type from pg_stat_activity where backend_type = 'startup'", "Lock")
	return end
}

// The blocked standby is the first by name.
func blockedReplay(d day) {
	for _, n := range d.Nodes {
		d.SQL(n, "alter system set max_standby_streaming_delay = -1; select pg_reload_conf()")
	}
	defer holdReplayUp(d.Cluster, d.primary, d.standby)()
	d.WaitCommit(d.w)
	d.primary.Stop()
	if commit := d.WaitCommit(d.w); commit.Server != d.other.Name {
		d.t.Fatalf("%s was promoted, though its replay is blocked", commit.Server)
	}
	d.StartNode(d.primary)
	d.SQL(d.standby, "select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'")
	audit(d.t, d.Cluster, d.w)

	// One that is promoted all the same ends the query.
	defer holdReplayUp(d.Cluster, d.other, d.standby)()
	d.MustRun("switchover", "--to", d.standby.Name)
}

// A standby is lost and comes back meanwhile, which takes new connections to the primary.
func everyConnectionTaken(d day) {
	d.Must(os.WriteFile(d.primary.Path("idle.sql"), []byte("\\sleep 600 s\n"), 0o644))
	var crowds []func()
	for range 100 {
		free, err := strconv.Atoi(strings.TrimSpace(d.TrySQL(d.primary,
			"select current_setting('max_connections')::int + 1 - count(*) from pg_stat_activity where backend_type = 'client backend'").Stdout))
		if err != nil {
			break
		}
		clients := max(free-1, 1)
		crowd := d.Background(d.primary.Host, d.AsOwner(pglab.Bin+"/pgbench", "-nh", d.primary.Path("socket"), "-c", strconv.Itoa(clients), "-f", d.primary.Path("idle.sql")), d.primary.Path("sessions.log"))
		crowds = append(crowds, func() { _ = crowd.Signal(syscall.SIGKILL) }) // it may have been refused
		time.Sleep(500 * time.Millisecond)
	}
	full := time.Now()
	d.standby.Stop()
	d.standby.Kill("postgres")
	d.WaitStatus("the standby to be struck off", func(s harness.Status) bool { return strings.Count(string(s.Raw), `"in_sync": true`) == 2 })
	d.WaitLog(d.primary, "clustered with "+d.other.Name+`"`)
	d.StartNode(d.standby)
	d.WaitStatus("the standby to be in sync again", func(s harness.Status) bool { return member(s, d.standby).InSync })
	d.Stays(6*time.Second-time.Since(full), "the primary to stay", d.primary.Holds)
	for _, end := range crowds {
		end()
	}
	d.wantSamePrimary()
	if strings.Contains(d.primary.Log(), "restarting the service") {
		d.t.Fatal("load was taken for death")
	}
}

func longRecovery(d day) {
	wantOneSlowStart := d.slowNextStart(d.primary)
	d.primary.Kill("postgres")
	d.wantSamePrimary()
	wantOneSlowStart()
}

func pausedStandby(d day) {
	d.MustRun("pause")
	d.pgCtl(d.standby, "stop")
	down := func() bool { return len(d.standby.PIDs("postgres")) == 0 }
	d.Wait("the standby to end", down) // pg_ctl waits only for the pid file to go
	d.Stays(3*time.Second, "the standby to stay down", down)
	if s := d.Status(); member(s, d.standby).FitStandby || member(s, d.standby).FitActive {
		d.t.Fatalf("a stopped standby is called fit: %s", s.Raw)
	}
	d.wantStalled("baton resume")
	d.MustRun("resume")
}

func tooFewStandbys(d day) {
	d.primary.Set(harness.Settings{"postgresql.min_synchronous": 2})
	reload(d.Cluster, d.primary)
	pid := receiver(d.Cluster, d.standby)
	d.Must(syscall.Kill(pid, syscall.SIGSTOP))
	d.wantStalled("fewer standbys are in sync")
	commits := len(d.w.Commits())
	d.Stays(time.Second, "commits to wait", func() bool { return len(d.w.Commits()) == commits })
	d.Must(syscall.Kill(pid, syscall.SIGCONT))
}

// Another program takes the port for IPv4 while the server is down, and PostgreSQL starts all the same.
func squatter(d day) {
	d.MustRun("pause")
	d.pgCtl(d.standby, "stop")
	var listener net.Listener
	d.Must(d.standby.Host.NS.Do(func() (err error) {
		listener, err = net.Listen("tcp4", ":5432")
		return err
	}))
	d.MustRun("resume")
	waitAdvice(d.Cluster, "another program listens on port 5432")
	if s := d.Status(); member(s, d.standby).FitActive {
		d.t.Fatalf("a node that clients could not reach may take over: %s", s.Raw)
	}
	d.Must(listener.Close())
}

// The primary can read no new list, so it cannot let a stuck standby go.
func typoInSettings(d day) {
	path := filepath.Join(pglab.Data(d.primary), "postgresql.conf")
	good, err := os.ReadFile(path)
	d.Must(err)
	appendTo(d.Cluster, d.primary, "postgresql.conf", "work_men = 1MB")
	pid := receiver(d.Cluster, d.standby)
	d.Must(syscall.Kill(pid, syscall.SIGSTOP))
	waitAdvice(d.Cluster, "cannot read its settings")
	d.Wait("the other standby to take writes", func() bool { return d.WaitCommit(d.w).Server == d.other.Name })
	d.Must(syscall.Kill(pid, syscall.SIGCONT), os.WriteFile(path, good, 0o600))
}

// A session that never ends would keep each server refusing new ones.
func smartShutdown(d day) {
	for _, n := range []*harness.Node{d.standby, d.primary} {
		started := d.SQL(n, "select pg_postmaster_start_time()")
		end := session(d.Cluster, n, "select pg_sleep(600)")
		answers(d.Cluster, n, "select count(*) from pg_stat_activity where wait_event = 'PgSleep'", "1")
		d.MustExec(n, "pg_ctl", "stop", "-W", "-m", "smart", "-D", pglab.Data(n))
		answers(d.Cluster, n, "select pg_postmaster_start_time() > '"+started+"'", "t")
		end()
		d.WaitInSync()
	}
}

func pausedReplayUnderRemoteApply(d day) {
	d.SQL(d.primary, "alter system set synchronous_commit = remote_apply; select pg_reload_conf()")
	d.SQL(d.standby, "select pg_wal_replay_pause()")
	d.WaitStatus("the standby to be struck off", func(s harness.Status) bool { return !member(s, d.standby).InSync && member(s, d.other).InSync })
	d.wantSamePrimary()
	d.SQL(d.standby, "select pg_wal_replay_resume()")
	d.WaitInSync()
	d.SQL(d.primary, "alter system reset synchronous_commit; select pg_reload_conf()")
}

// No standby is left to take over, so all that baton can do is to say so.
func typoAndNoStandby(d day) {
	path := filepath.Join(pglab.Data(d.primary), "postgresql.conf")
	good, err := os.ReadFile(path)
	d.Must(err)
	appendTo(d.Cluster, d.primary, "postgresql.conf", "work_men = 1MB")
	first, second := receiver(d.Cluster, d.standby), receiver(d.Cluster, d.other)
	d.Must(syscall.Kill(first, syscall.SIGSTOP), syscall.Kill(second, syscall.SIGSTOP))
	d.wantStalled("until the server can read its settings")
	d.Must(os.WriteFile(path, good, 0o600))
	d.wantSamePrimary()
	d.Must(syscall.Kill(first, syscall.SIGCONT), syscall.Kill(second, syscall.SIGCONT))
}
