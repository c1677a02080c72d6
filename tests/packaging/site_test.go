//go:build system

package packaging

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"baton/internal/status"
)

// Not parallel with the other tests: the pages keep baton's default timings, and those tests compile.
func TestSystemTutorials(t *testing.T) {
	cache, err := os.UserCacheDir()
	if err != nil {
		t.Fatal(err)
	}
	image, subnet := uniqueName(), rand.IntN(256)
	run(t, "docker", "import", filepath.Join(cache, "baton-tools", "tutorial-host.tar"), image) // made by .ci/install
	undo(t, "docker", "rmi", image)
	t.Run("nginx", func(t *testing.T) {
		t.Parallel()
		followNginx(newSite(t, image, fmt.Sprintf("10.215.%d.", subnet)))
	})
	t.Run("keepalived", func(t *testing.T) {
		t.Parallel()
		followKeepalived(newSite(t, image, fmt.Sprintf("10.216.%d.", subnet)))
	})
	t.Run("postgresql", func(t *testing.T) {
		t.Parallel()
		followPostgreSQL(newSite(t, image, fmt.Sprintf("10.214.%d.", subnet)))
	})
}

// site is what a tutorial begins with: Debian hosts that have the file of
// baton's package. root on the first can log in to the others, but not to itself.
type site struct {
	*testing.T
	hosts []machine
	names []string
	// prefix replaces that of the page's addresses, which is all that is changed.
	prefix              string
	image, network, key string
}

// newSite has no host yet.
func newSite(t *testing.T, image, prefix string) *site {
	s := &site{T: t, prefix: prefix, image: image, key: filepath.Join(t.TempDir(), "key")}
	s.network = newNetwork(t, "--subnet", s.prefix+"0/24")
	run(t, "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", s.key)
	return s
}

// addHost boots the next host, with the number that the pages give it.
func (s *site) addHost(name string) machine {
	m := newMachine(s.T, s.image, s.network, "--hostname", name, "--ip", fmt.Sprint(s.prefix, 11+len(s.hosts)), "--workdir", "/root",
		"--volume", "/var/lib/postgresql", "--volume", "/var/lib/baton")
	m.expect("mkdir -p .ssh; echo 'StrictHostKeyChecking accept-new' >.ssh/config; mv /baton.deb " + filepath.Base(built(s.T, "baton_"+version+"_%s.deb")))
	if len(s.hosts) == 0 {
		run(s.T, "docker", "cp", s.key, m.name+":/root/.ssh/id_ed25519")
	} else {
		run(s.T, "docker", "cp", s.key+".pub", m.name+":/root/.ssh/authorized_keys")
	}
	s.hosts, s.names = append(s.hosts, m), append(s.names, name)
	return m
}

func (s *site) host(name string) machine {
	s.Helper()
	i := slices.Index(s.names, name)
	if i < 0 {
		s.Fatalf("there is no host %q", name)
	}
	return s.hosts[i]
}

// follow types a step where the page says, and returns what the first host printed.
func (s *site) follow(step step) string {
	s.Helper()
	if step.where == everyHost {
		return s.do(step.script, s.hosts...)
	}
	return s.do(step.script, s.host(step.where))
}

// do runs a script on all the hosts at once. Whatever asks for a password gets one.
func (s *site) do(script string, hosts ...machine) string {
	s.Helper()
	script = "exec <<<$'secret\\nsecret'\n" + strings.ReplaceAll(script, "192.0.2.", s.prefix)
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

// awaitStatus asks the hosts in turn, since any of them may be off.
func (s *site) awaitStatus(what string, holds func(status.Report) bool) (report status.Report) {
	s.Helper()
	turn := 0
	await(s.T, what, func() (string, bool) {
		turn, report = turn+1, status.Report{}
		out, _ := s.hosts[turn%len(s.hosts)].try("baton status --json 2>/dev/null")
		return out, json.Unmarshal([]byte(out), &report) == nil && holds(report)
	})
	return report
}

// awaitSpares waits until so many nodes could take over, and etcd has all its members.
func (s *site) awaitSpares(n int) status.Report {
	s.Helper()
	return s.awaitStatus(fmt.Sprint(n, " spare nodes"), func(r status.Report) bool { return r.Active != "" && r.SpareNodes == n && r.FailuresTolerated > 0 })
}

// cutPower kills the active host, and returns it once another serves.
func (s *site) cutPower() (off machine, successor string) {
	s.Helper()
	old := s.awaitSpares(len(s.hosts) - 1).Active
	run(s.T, "docker", "kill", s.host(old).name)
	return s.host(old), s.awaitStatus("a failover", func(r status.Report) bool { return r.Active != "" && r.Active != old }).Active
}

// repeatCopy runs the lines that init printed, one for all hosts and one for each. Nothing may move or restart.
func (s *site) repeatCopy(printed, showPID string) {
	s.Helper()
	var lines []string
	for line := range strings.Lines(printed) {
		if strings.HasPrefix(line, "  sh ") || strings.HasPrefix(line, "  tar ") {
			lines = append(lines, line)
		}
	}
	state := func() string {
		report := s.awaitSpares(len(s.hosts) - 1)
		return fmt.Sprint(report.Active, report.Term, s.host(report.Active).expect(showPID+"; systemctl show -P MainPID baton; find /etc/baton | sort"))
	}
	before := state()
	if out := s.do(strings.Join(lines, ""), s.hosts[0]); strings.Count(out, "baton is reloaded") != 2*len(s.hosts) {
		s.Errorf("the lines did not reload each host twice:\n%s", out)
	}
	if after := state(); after != before {
		s.Errorf("before the copy: %s\nafter it: %s", before, after)
	}
}

func expectNoWarning(t *testing.T, out string) {
	t.Helper()
	if t.Log(out); strings.Contains(out, "baton: warning:") {
		t.Error("the set-up gives a warning")
	}
}
