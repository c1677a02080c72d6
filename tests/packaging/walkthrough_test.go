//go:build system

package packaging

import (
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
)

var numberedStep = regexp.MustCompile("(?s)\\*\\*\\d\\. On (every host|db1),\\*\\*.*?```sh\n(.*?)```")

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
	if len(all) != 7 {
		s.Fatalf("found %d steps on the page, want 6 and 1", len(all))
	}
	return all[:6], all[6:]
}

// do runs a script on all the hosts at once, and returns what the first printed.
func (s *site) do(script string, hosts ...machine) string {
	s.Helper()
	outputs := make([]string, len(hosts))
	var all sync.WaitGroup
	for i, m := range hosts {
		all.Go(func() {
			var err error
			if outputs[i], err = try("docker", "exec", m.name, "bash", "-ec", script); err != nil {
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
	db1, db2, _ := s.addHost(), s.addHost(), s.addHost()
	setUp, addHost := s.steps()
	example, err := os.ReadFile(repo + "/examples/postgresql/baton.yaml")
	_, settings, _ := strings.Cut(strings.ReplaceAll(string(example), "192.0.2.", s.prefix), "\n")
	if err != nil || !strings.Contains(setUp[1].script, "<<END\n"+settings+"END\n") {
		t.Fatalf("examples/postgresql does not hold the page's settings: %v", err)
	}
	named := map[string][]machine{"every host": s.hosts, "db1": {db1}}
	for _, step := range setUp[:4] {
		s.do(step.script, named[step.where]...)
	}
	if last := s.do(setUp[4].script+setUp[5].script, db1); !strings.HasSuffix(last, "it works|db2") { // "in the same shell"
		t.Fatalf("the last step does not print what the page says:\n%s", last)
	}
	s.awaitWhole()
	db2.expect("stat -c user=%U /proc/$(systemctl show -P MainPID baton)", "user=postgres")
	db2.expect("cat /proc/$(head -n 1 /var/lib/postgresql/baton/data/postmaster.pid)/status", "CapEff:\t0000000000000000")

	t.Log("day two: change settings, and rebuild a standby")
	db1.expect("baton postgresql set work_mem=64MB max_connections=200", "pending on db1, db2, db3")
	db1.expect("baton postgresql restart", "db1, then db3, then db2. No server needs a restart")
	db1.expect("baton postgresql reinit db3 --confirm", "db3 has a fresh copy")
	s.awaitWhole().sql("insert into notes values ('rebuilt')")

	t.Log("day two: reboot the primary's host")
	db2.expect("baton maintenance db2 on")
	db2.await(`runuser -u postgres -- psql -XAtc "select status from pg_stat_wal_receiver" 2>&1`, "streaming")
	db2.expect("systemctl stop baton; systemctl show -p Result baton", "Result=success")
	db2.expect("runuser -u postgres -- /usr/lib/postgresql/15/bin/pg_ctl stop -D /var/lib/postgresql/baton/data")
	db2.shutDown("reboot")
	db2.boot()
	db1.expect("baton maintenance db2 off")
	db1.await("baton leader", "db2")
	s.awaitWhole().sql("insert into notes values ('rebooted')")

	t.Log("the primary's host loses power, and rejoins by itself")
	run(t, "docker", "kill", db2.name)
	db1.await("baton status --json | grep -E '\"active\": \"db[13]\"' && echo moved", "moved")
	db2.boot()
	s.awaitWhole().sql("insert into notes values ('failed over')")

	t.Log("day two: change the replication password, add a host, and move the primary there")
	s.do("echo another-password-1234 >/etc/baton/replication-password", s.hosts...)
	db4 := s.addHost()
	s.do(addHost[0].script, db1)
	s.do(setUp[0].script+setUp[3].script, db4)
	s.awaitWhole()
	db1.expect("baton switchover --to db4")
	s.awaitWhole().sql("insert into notes select concat_ws(' ', current_setting('cluster_name'), current_setting('work_mem'), current_setting('max_connections'))")
	for _, m := range s.hosts {
		m.await(`runuser -u postgres -- psql -XAtc "select string_agg(note, ', ' order by note) from notes" app 2>&1`, "db4 64MB 200, failed over, it works, rebooted, rebuilt")
	}
}
