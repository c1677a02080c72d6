//go:build system

package packaging

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
)

var step = regexp.MustCompile("(?s)\\*\\*\\d\\. On (every host|db1|the other hosts),\\*\\*.*?```sh\n(.*?)```")

// site is what docs/postgresql.md begins with: etcd, and three Debian
// hosts that have a checkout and baton's package, and on which root can log in to the others.
type site []machine

// newSite numbers the hosts as the page does, in the network that begins with prefix.
func newSite(t *testing.T, prefix string) (hosts site) {
	cache, err := os.UserCacheDir()
	if err != nil {
		t.Fatal(err)
	}
	debian, etcd, key := uniqueName(), importImage(t, "etcd"), filepath.Join(t.TempDir(), "key")
	run(t, "docker", "import", filepath.Join(cache, "baton-tools", "debian.tar"), debian) // made by .ci/install
	undo(t, "docker", "rmi", debian)
	network := newNetwork(t, "--subnet", prefix+"0/24")
	run(t, "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
	for i := 1; i <= 3; i++ {
		name, ip := uniqueName(), fmt.Sprint(prefix, 20+i)
		url := "http://" + ip
		run(t, "docker", "run", "--detach", "--name", name, "--network", network, "--ip", ip, "--tmpfs", "/data", etcd,
			"etcd", "--name", fmt.Sprint(i), "--data-dir", "/data/etcd",
			"--listen-client-urls", url+":2379", "--advertise-client-urls", url+":2379", "--listen-peer-urls", url+":2380", "--initial-advertise-peer-urls", url+":2380",
			"--initial-cluster", fmt.Sprintf("1=http://%[1]s21:2380,2=http://%[1]s22:2380,3=http://%[1]s23:2380", prefix))
		undo(t, "docker", "rm", "--force", name)

		host := fmt.Sprint("db", i)
		m := newMachine(t, debian, network, "--hostname", host, "--network-alias", host, "--ip", fmt.Sprint(prefix, 10+i), "--volume", "/var/lib/postgresql")
		m.expect("mkdir -p /checkout/examples /root/.ssh; echo 'StrictHostKeyChecking accept-new' >/root/.ssh/config; dpkg -i /baton.deb")
		run(t, "docker", "cp", repo+"/examples/postgresql", m.name+":/checkout/examples/")
		run(t, "docker", "cp", key, m.name+":/root/.ssh/id_ed25519")
		run(t, "docker", "cp", key+".pub", m.name+":/root/.ssh/authorized_keys")
		t.Cleanup(func() {
			if t.Failed() {
				logs, _ := m.try("tail -n 30 /var/lib/postgresql/baton/*.log")
				t.Logf("%s:\n%s", host, logs)
			}
		})
		hosts = append(hosts, m)
	}
	return hosts
}

// follow runs the page's steps, each on all its hosts at once, and returns what the last printed.
func (s site) follow(t *testing.T, prefix string) string {
	page, err := os.ReadFile(repo + "/docs/postgresql.md")
	if err != nil {
		t.Fatal(err)
	}
	steps := step.FindAllStringSubmatch(strings.ReplaceAll(string(page), "192.0.2.", prefix), -1)
	if len(steps) != 8 {
		t.Fatalf("found %d steps on the page, want 8", len(steps))
	}
	variables := steps[1][2]
	steps[6][2] += steps[7][2] // "in the same shell"
	outputs := make([]string, len(s))
	for number, step := range steps[:7] {
		var all sync.WaitGroup
		for i, m := range s {
			if step[1] == "every host" || (step[1] == "db1") == (i == 0) {
				all.Go(func() {
					var err error
					if outputs[i], err = try("docker", "exec", "--workdir", "/checkout", m.name, "bash", "-ec", variables+step[2]); err != nil {
						t.Errorf("step %d on db%d: %v\n%s", number+1, i+1, err, outputs[i])
					}
				})
			}
		}
		if all.Wait(); t.Failed() {
			t.FailNow()
		}
	}
	return outputs[0]
}

func (m machine) sql(statement string) string {
	m.Helper()
	return run(m.T, "docker", "exec", "--user", "postgres", m.name, "psql", "-XAtq", "-v", "ON_ERROR_STOP=1", "-c", statement, "app")
}

// awaitWhole waits until both standbys are synchronous and in sync, and returns the primary.
func (s site) awaitWhole() (primary machine) {
	s[0].Helper()
	const synchronous = `runuser -u postgres -- psql -XAtc "select count(*) from pg_stat_replication where sync_state = 'sync'" 2>/dev/null`
	await(s[0].T, "a primary with two standbys in sync", func() (string, bool) {
		status, _ := s[0].try("baton status --json")
		for i, m := range s {
			if primary = m; strings.Contains(status, fmt.Sprintf(`"active": "db%d"`, i+1)) && strings.Count(status, `"in_sync": true`) == 3 &&
				strings.Contains(status, `"failures_tolerated": 2`) {
				count, _ := m.try(synchronous)
				return status, count == "2"
			}
		}
		return status, false
	})
	return primary
}

func TestSystemPostgreSQLWalkthrough(t *testing.T) {
	// Not parallel: the page keeps baton's default timings, and the other tests compile.
	prefix := fmt.Sprintf("10.214.%d.", rand.IntN(256))
	s := newSite(t, prefix)
	if last := s.follow(t, prefix); !strings.HasSuffix(last, "it works|db2") {
		t.Fatalf("the last step does not print what the page says:\n%s", last)
	}
	db1, db2, db3 := s[0], s[1], s[2]
	s.awaitWhole()
	db2.expect("stat -c user=%U /proc/$(systemctl show -P MainPID baton)", "user=postgres")
	db2.expect("cat /proc/$(head -n 1 /var/lib/postgresql/baton/data/postmaster.pid)/status", "CapEff:\t0000000000000000")

	t.Log("day two: restart one standby's server, and rebuild the other")
	const stopServer = "runuser -u postgres -- /usr/lib/postgresql/15/bin/pg_ctl stop -D /var/lib/postgresql/baton/data"
	db1.expect(stopServer)
	db3.expect("systemctl stop baton; " + stopServer + "; mv /var/lib/postgresql/baton/data /var/lib/postgresql/old; systemctl start baton")
	db3.await("cat /var/lib/postgresql/baton/follow.log", "copying the database from db2")
	s.awaitWhole().sql("insert into notes values ('rebuilt')")

	t.Log("day two: reboot the primary's host")
	db2.expect("baton maintenance db2 on; systemctl stop baton")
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
	for _, m := range s {
		m.await(`runuser -u postgres -- psql -XAtc "select string_agg(note, ', ' order by note) from notes" app 2>&1`, "failed over, it works, rebooted, rebuilt")
	}
}
