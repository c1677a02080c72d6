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

// site is what docs/postgresql.md begins with: Debian hosts that
// have baton's package, and on which root can log in to the others.
type site struct {
	*testing.T
	hosts []machine
	// prefix replaces that of the page's addresses.
	prefix              string
	image, network, key string
}

// newSite has no host yet.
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
	return s
}

// addHost boots the next host, with the name and number that the page gives it.
func (s *site) addHost() machine {
	number := len(s.hosts) + 1
	host := fmt.Sprint("db", number)
	m := newMachine(s.T, s.image, s.network, "--hostname", host, "--network-alias", host, "--ip", fmt.Sprint(s.prefix, 10+number),
		"--volume", "/var/lib/postgresql", "--volume", "/var/lib/baton")
	m.expect("mkdir -p /root/.ssh; echo 'StrictHostKeyChecking accept-new' >/root/.ssh/config; dpkg -i /baton.deb")
	run(s.T, "docker", "cp", s.key, m.name+":/root/.ssh/id_ed25519")
	run(s.T, "docker", "cp", s.key+".pub", m.name+":/root/.ssh/authorized_keys")
	s.Cleanup(func() {
		if s.Failed() {
			logs, _ := m.try("tail -n 30 /var/lib/postgresql/baton/data.baton/postgresql.log")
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
				strings.Contains(status, `"spare_nodes": `+standbys) {
				count, _ := m.try(synchronous)
				return status, count == standbys
			}
		}
		return status, false
	})
	return primary
}
