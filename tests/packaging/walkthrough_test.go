//go:build system

package packaging

import (
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
)

var numberedStep = regexp.MustCompile("(?s)\\*\\*\\d\\. On (every host|db1|the other hosts),\\*\\*.*?```sh\n(.*?)```")

// step is one of those that docs/postgresql.md numbers.
type step struct{ where, script string }

// steps returns the page's steps: those of the set-up, and those that add a host.
func (s *site) steps() (setUp, addHost []step) {
	page, err := os.ReadFile(repo + "/docs/postgresql.md")
	if err != nil {
		s.Fatal(err)
	}
	var all []step
	for _, match := range numberedStep.FindAllStringSubmatch(strings.ReplaceAll(string(page), "192.0.2.", s.prefix), -1) {
		all = append(all, step{match[1], match[2]})
	}
	if len(all) != 10 {
		s.Fatalf("found %d steps on the page, want 8 and 2", len(all))
	}
	return all[:8], all[8:]
}

// do runs a script in the checkout on all the hosts at once, and returns what the first printed.
func (s *site) do(script string, hosts ...machine) string {
	s.Helper()
	outputs := make([]string, len(hosts))
	var all sync.WaitGroup
	for i, m := range hosts {
		all.Go(func() {
			var err error
			if outputs[i], err = try("docker", "exec", "--workdir", "/checkout", m.name, "bash", "-ec", script); err != nil {
				s.Errorf("%s\n%v\n%s", script, err, outputs[i])
			}
		})
	}
	if all.Wait(); s.Failed() {
		s.FailNow()
	}
	return outputs[0]
}

func TestSystemPostgreSQLWalkthrough(t *testing.T) {
	// Not parallel: the page keeps baton's default timings, and the other tests compile.
	s := newSite(t)
	db1, db2, db3 := s.addHost(), s.addHost(), s.addHost()
	setUp, addHost := s.steps()
	variables, named := setUp[1].script, map[string][]machine{"every host": s.hosts, "db1": {db1}, "the other hosts": {db2, db3}}
	for _, step := range setUp[:6] {
		s.do(variables+step.script, named[step.where]...)
	}
	if last := s.do(variables+setUp[6].script+setUp[7].script, db1); !strings.HasSuffix(last, "it works|db2") { // "in the same shell"
		t.Fatalf("the last step does not print what the page says:\n%s", last)
	}
	s.awaitWhole()
	db2.expect("stat -c user=%U /proc/$(systemctl show -P MainPID baton)", "user=postgres")
	db2.expect("cat /proc/$(head -n 1 /var/lib/postgresql/baton/data/postmaster.pid)/status", "CapEff:\t0000000000000000")

	t.Log("day two: restart one standby's server, and rebuild the other")
	const stopServer = "runuser -u postgres -- /usr/lib/postgresql/15/bin/pg_ctl stop -D /var/lib/postgresql/baton/data"
	started := db1.sql("select pg_postmaster_start_time()")
	db1.expect(stopServer + " --no-wait")
	db1.await(`runuser -u postgres -- psql -XAtc "select 'restarted' where pg_postmaster_start_time() > '`+started+`'" 2>/dev/null`, "restarted")
	db3.expect("systemctl stop baton; " + stopServer + "; mv /var/lib/postgresql/baton/data /var/lib/postgresql/old; systemctl start baton")
	db3.await("cat /var/lib/postgresql/baton/follow.log", "copying the database from db2")
	s.awaitWhole().sql("insert into notes values ('rebuilt')")

	t.Log("day two: reboot the primary's host")
	db2.expect("baton maintenance db2 on; systemctl stop baton; systemctl show -p Result baton", "Result=success")
	db2.expect("cd /var/lib/postgresql/baton; flock follow.lock true; test ! -e data/postmaster.pid || " + stopServer)
	db2.shutDown("reboot")
	db2.boot()
	db2.expect("baton maintenance db2 off")
	db2.await("baton leader", "db2")
	s.awaitWhole().sql("insert into notes values ('rebooted')")

	t.Log("the primary's host loses power, and rejoins by itself")
	run(t, "docker", "kill", db2.name)
	db1.await("baton status --json | grep -E '\"active\": \"db[13]\"' && echo moved", "moved")
	db2.boot()
	s.awaitWhole().sql("insert into notes values ('failed over')")

	t.Log("day two: change a setting and the replication password")
	s.do(`echo "work_mem = 7MB" >>/var/lib/postgresql/baton/data/postgresql.conf; runuser -u postgres -- psql -c 'select pg_reload_conf()'`, s.hosts...)
	const password = "another-password-1234"
	s.awaitWhole().expect(`printf '%s\n' ` + password + " " + password + ` | runuser -u postgres -- psql -c '\password replicator'`)
	s.do("echo "+password+` | /etc/baton/setup.sh other "$(hostname)"`, s.hosts...)

	t.Log("day two: add a host, and move the primary there")
	db4 := s.addHost()
	s.do(addHost[0].script, db1, db2, db3)
	s.do(addHost[1].script, db1)
	for _, number := range []int{1, 3, 5, 6} {
		s.do(variables+`NODES="$NODES db4=`+s.prefix+"14\"\n"+setUp[number-1].script, db4)
	}
	s.awaitWhole()
	db1.expect("baton switchover --to db4")
	s.awaitWhole().sql("insert into notes select current_setting('cluster_name') || ' with ' || current_setting('work_mem')")
	for _, m := range s.hosts {
		m.await(`runuser -u postgres -- psql -XAtc "select string_agg(note, ', ' order by note) from notes" app 2>&1`, "db4 with 7MB, failed over, it works, rebooted, rebuilt")
	}
}
