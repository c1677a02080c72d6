//go:build system

package packaging

import (
	"fmt"
	"strings"
)

func (m machine) sql(statement string) string {
	m.Helper()
	return run(m.T, "docker", "exec", "--user", "postgres", "--workdir", "/", m.name, "psql", "-XAtq", "-v", "ON_ERROR_STOP=1", "-c", statement)
}

// awaitWhole waits until all standbys are synchronous and in sync, and returns the primary.
func (s *site) awaitWhole() (primary machine) {
	s.Helper()
	const synchronous = `cd /; runuser -u postgres -- psql -XAtc "select count(*) from pg_stat_replication where sync_state = 'sync'"`
	standbys := len(s.hosts) - 1
	await(s.T, fmt.Sprint("a primary with ", standbys, " standbys in sync"), func() (string, bool) {
		primary = s.host(s.awaitSpares(standbys).Active)
		count, _ := primary.try(synchronous)
		return count, count == fmt.Sprint(standbys)
	})
	return primary
}

func followPostgreSQL(s *site) {
	db1, db2, db3 := s.addHost("db1"), s.addHost("db2"), s.addHost("db3")
	s.Cleanup(func() {
		for i, m := range s.hosts {
			if s.Failed() {
				logs, _ := m.try("tail -n 30 /var/lib/postgresql/baton/data.baton/postgresql.log")
				s.Logf("%s:\n%s", s.names[i], logs)
			}
		}
	})
	steps := readSteps(s.T, "tutorial-postgresql.md")
	s.follow(steps[0])
	printed := s.follow(steps[1])

	s.Log("a server that holds data is not stopped")
	db1.sql("create table mine ()")
	db1.expectFailure(steps[2].script, "may be serving data on port 5432")
	db1.sql("drop table mine")

	expectNoWarning(s.T, s.follow(steps[2]))
	s.follow(steps[3])
	if last := s.follow(steps[4]); !strings.HasSuffix(last, "db2") && !strings.HasSuffix(last, "db3") {
		s.Fatalf("the last step does not print what the page says:\n%s", last)
	}
	const postmaster = "head -n 1 /var/lib/postgresql/baton/data/postmaster.pid"
	primary := s.awaitWhole()
	primary.sql("create table notes as select 'it works' as note")
	primary.expect("stat -c user=%U /proc/$(systemctl show -P MainPID baton)", "user=postgres")
	primary.expect("cat /proc/$("+postmaster+")/status", "CapEff:\t0000000000000000")

	s.Log("the primary's host loses power, and rejoins by itself")
	off, _ := s.cutPower()
	off.boot()
	s.awaitWhole().sql("insert into notes values ('failed over')")
	off.expect("systemctl show -p ActiveEnterTimestampMonotonic postgresql@15-main", "ActiveEnterTimestampMonotonic=0")

	s.Log("the copy is repeated")
	s.repeatCopy(printed, postmaster)
	if s.awaitWhole() != db2 {
		db1.expect("baton switchover --to db2")
		s.awaitWhole()
	}

	s.Log("day two: change settings, and rebuild a standby")
	db1.expect("baton postgresql set work_mem=64MB max_connections=200", "pending on db1, db2, db3")
	db1.expect("baton postgresql restart", "db1, then db3, then db2. No server needs a restart")
	db3.expect("baton postgresql reinit db3 --confirm", "db3 has a fresh copy")
	s.awaitWhole().sql("insert into notes values ('rebuilt')")

	s.Log("day two: reboot the primary's host")
	db2.expect("baton maintenance db2 on")
	db2.await(`runuser -u postgres -- psql -XAtc "select status from pg_stat_wal_receiver" 2>&1`, "streaming")
	db2.expect("systemctl stop baton; systemctl show -p Result baton", "Result=success")
	db2.expect("runuser -u postgres -- /usr/lib/postgresql/15/bin/pg_ctl stop -D /var/lib/postgresql/baton/data")
	db2.shutDown("reboot")
	db2.boot()
	db1.expect("baton maintenance db2 off")
	db1.await("baton leader", "db2")
	s.awaitWhole().sql("insert into notes values ('rebooted')")

	s.Log("the first host has lost its database, and copies the group's")
	db1.expect("systemctl stop baton; runuser -u postgres -- /usr/lib/postgresql/15/bin/pg_ctl stop -D /var/lib/postgresql/baton/data; rm -r /var/lib/postgresql/baton")
	if out := db1.expect("sh db/deploy.sh db1"); strings.Contains(out, "made a database") {
		s.Fatal(out)
	}
	s.awaitWhole()

	s.Log("day two: change the replication password, add a host, and move the primary there")
	db1.expect("for f in db/*/replication-password; do echo another-password-1234 >$f; done; sh db/deploy.sh db1 db2 db3")
	s.do(steps[0].script, s.addHost("db4"))
	s.follow(steps[5])
	s.awaitWhole()
	db1.expect("baton switchover --to db4")
	s.awaitWhole().sql("insert into notes select concat_ws(' ', current_setting('cluster_name'), current_setting('work_mem'), current_setting('max_connections'))")
	for _, m := range s.hosts {
		m.await(`runuser -u postgres -- psql -XAtc "select string_agg(note, ', ' order by note) from notes" 2>&1`, "db4 64MB 200, failed over, it works, rebooted, rebuilt")
	}
}
