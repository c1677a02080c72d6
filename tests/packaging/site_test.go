//go:build system

package packaging

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// site is what docs/postgresql.md begins with: etcd, and Debian hosts that
// have a checkout and baton's package, and on which root can log in to the others.
type site struct {
	*testing.T
	hosts []machine
	// prefix replaces that of the page's addresses.
	prefix              string
	image, network, key string
}

// newSite has the page's three etcd members, and no host yet.
func newSite(t *testing.T) *site {
	cache, err := os.UserCacheDir()
	if err != nil {
		t.Fatal(err)
	}
	s := &site{T: t, prefix: fmt.Sprintf("10.214.%d.", rand.IntN(256)), image: uniqueName(), key: filepath.Join(t.TempDir(), "key")}
	run(t, "docker", "import", filepath.Join(cache, "baton-tools", "debian.tar"), s.image) // made by .ci/install
	undo(t, "docker", "rmi", s.image)
	s.network = newNetwork(t, "--subnet", s.prefix+"0/24")
	run(t, "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", s.key)
	etcd := importImage(t, "etcd")
	for i := 1; i <= 3; i++ {
		name, ip := uniqueName(), fmt.Sprint(s.prefix, 20+i)
		url := "http://" + ip
		run(t, "docker", "run", "--detach", "--name", name, "--network", s.network, "--ip", ip, "--tmpfs", "/data", etcd,
			"etcd", "--name", fmt.Sprint(i), "--data-dir", "/data/etcd",
			"--listen-client-urls", url+":2379", "--advertise-client-urls", url+":2379", "--listen-peer-urls", url+":2380", "--initial-advertise-peer-urls", url+":2380",
			"--initial-cluster", fmt.Sprintf("1=http://%[1]s21:2380,2=http://%[1]s22:2380,3=http://%[1]s23:2380", s.prefix))
		undo(t, "docker", "rm", "--force", name)
	}
	return s
}

// addHost boots the next host, with the name and number that the page gives it.
func (s *site) addHost() machine {
	number := len(s.hosts) + 1
	host := fmt.Sprint("db", number)
	m := newMachine(s.T, s.image, s.network, "--hostname", host, "--network-alias", host, "--ip", fmt.Sprint(s.prefix, 10+number), "--volume", "/var/lib/postgresql")
	m.expect("mkdir -p /checkout/examples /root/.ssh; echo 'StrictHostKeyChecking accept-new' >/root/.ssh/config; dpkg -i /baton.deb")
	run(s.T, "docker", "cp", repo+"/examples/postgresql", m.name+":/checkout/examples/")
	run(s.T, "docker", "cp", s.key, m.name+":/root/.ssh/id_ed25519")
	run(s.T, "docker", "cp", s.key+".pub", m.name+":/root/.ssh/authorized_keys")
	s.Cleanup(func() {
		if s.Failed() {
			logs, _ := m.try("tail -n 30 /var/lib/postgresql/baton/*.log")
			s.Logf("%s:\n%s", host, logs)
		}
	})
	s.hosts = append(s.hosts, m)
	return m
}

func (m machine) sql(statement string) string {
	m.Helper()
	return run(m.T, "docker", "exec", "--user", "postgres", m.name, "psql", "-XAtq", "-v", "ON_ERROR_STOP=1", "-c", statement, "app")
}

// awaitWhole waits until all standbys are synchronous and in sync, and returns the primary.
func (s *site) awaitWhole() (primary machine) {
	s.Helper()
	const synchronous = `runuser -u postgres -- psql -XAtc "select count(*) from pg_stat_replication where sync_state = 'sync'" 2>/dev/null`
	standbys := fmt.Sprint(len(s.hosts) - 1)
	await(s.T, "a primary with "+standbys+" standbys in sync", func() (string, bool) {
		status, _ := s.hosts[0].try("baton status --json")
		for i, m := range s.hosts {
			if primary = m; strings.Contains(status, fmt.Sprintf(`"active": "db%d"`, i+1)) && strings.Count(status, `"in_sync": true`) == len(s.hosts) &&
				strings.Contains(status, `"failures_tolerated": `+standbys) {
				count, _ := m.try(synchronous)
				return status, count == standbys
			}
		}
		return status, false
	})
	return primary
}
