//go:build system

package packaging

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func (m machine) awaitActive(unit string) {
	m.Helper()
	m.await("systemctl show -P StatusText "+unit, "a is active (term")
}

// expectJournal checks what the hooks and the service have recorded, and clears it. The container may be off.
func (m machine) expectJournal(want ...string) {
	m.Helper()
	file := filepath.Join(m.TempDir(), "journal")
	run(m.T, "docker", "cp", m.name+":/var/lib/baton/journal", file)
	if got := strings.Fields(run(m.T, "cat", file)); !slices.Equal(got, want) {
		m.Errorf("the journal has %q, want %q", got, want)
	}
}

func TestSystemInstalledPackageUnderSystemd(t *testing.T) {
	t.Parallel()
	m := newMachine(t, importImage(t, "systemd"), newNetwork(t))
	const mainPID = "systemctl show -P MainPID baton"
	m.expect("dpkg -i /baton.deb; /test/setup; baton version; systemctl show -p ActiveState -p UnitFileState baton",
		"baton "+version, "ActiveState=inactive", "UnitFileState=disabled")
	m.expect("baton check --print --set vip.interface=eth0 -c /usr/share/doc/baton/examples/baton.yaml", "myservice")

	t.Log("ready without etcd, and says so")
	m.expect("systemctl enable --now baton; systemctl show -P StatusText baton", "no answer from etcd")
	m.expect("systemctl start etcd")
	m.awaitActive("baton")
	pid := m.expect(mainPID)
	m.await("ip addr", "198.51.100.100")
	m.expect("stat -c user=%U /proc/"+pid+"; cat /proc/"+pid+"/status", "user=baton", "CapEff:\t0000000000003000", "CapBnd:\t0000000000003000")
	m.expect("baton check; baton ping --active", "a is active")
	for _, unit := range []string{"baton", "baton@other"} {
		m.expect("systemctl show -p OOMPolicy "+unit, "OOMPolicy=continue")
	}

	t.Log("reload")
	m.expect("echo 'priority: 7' >>/etc/baton/baton.yaml; systemctl reload baton")
	m.await("baton status --json", `"priority": 7`)
	m.expectFailure("echo 'priorty: 8' >>/etc/baton/baton.yaml; systemctl reload baton")
	m.expect("sed -i /priorty/d /etc/baton/baton.yaml")

	t.Log("the template; a stop outlasts the demotion, and spares a daemon that a hook started")
	m.expect("systemctl start baton@other")
	m.awaitActive("baton@other")
	if env := m.expect("cat /var/lib/baton/env", "BATON_SERVICE=other"); strings.Contains(env, "NOTIFY_SOCKET") || strings.Contains(env, "WATCHDOG_") {
		t.Errorf("a hook can speak to systemd in baton's name:\n%s", env)
	}
	m.expect("systemctl stop baton@other; systemctl show -p Result baton@other; cat /proc/$(cat /var/lib/baton/daemon)/status", "Result=success", "(sleeping)")
	m.expect("kill $(cat /var/lib/baton/daemon); baton ping --active") // run_dir is still there

	t.Log("bad settings are not retried")
	m.expectFailure("systemctl start baton@broken")
	m.expect("systemctl show -p ActiveState -p NRestarts -p ExecMainStatus baton@broken", "ActiveState=failed", "NRestarts=0", "ExecMainStatus=2")

	t.Log("an upgrade and a removal move nothing")
	m.expect("dpkg -i /baton.deb", "the old version keeps running")
	m.expectFailure("dpkg -r baton", "systemctl stop baton.service")
	if now := m.expect(mainPID); now != pid {
		t.Errorf("baton was restarted: its PID went from %s to %s", pid, now)
	}
	m.expectJournal("promoted")

	t.Log("the watchdog")
	m.expect(": >/var/lib/baton/journal; kill -STOP " + pid)
	m.await("systemctl show -p NRestarts baton", "NRestarts=1")
	m.awaitActive("baton")
	m.expect("journalctl -u baton | grep -i 'watchdog timeout'")
	m.expectJournal("demoting", "myservice-stopped", "demoted", "promoted")

	t.Log("a reboot freezes; a power-off demotes before the service is stopped")
	m.expect(": >/var/lib/baton/journal")
	m.shutDown("reboot")
	m.expectJournal("myservice-stopped")
	m.boot()
	m.expect("systemctl start etcd")
	m.awaitActive("baton")
	m.expect(": >/var/lib/baton/journal")
	m.shutDown("poweroff")
	m.expectJournal("demoting", "myservice-stopped", "demoted")
}

func TestSystemInstalledPackageRunsTheDemo(t *testing.T) {
	// Not parallel: the demo gives up after 40 s, and the other tests compile.
	m := newMachine(t, importImage(t, "systemd"), newNetwork(t))
	m.expect("dpkg -i /baton.deb; cd /tmp; setpriv --reuid baton --regid baton --clear-groups baton demo", demoEnd)
	m.expect("systemctl enable baton baton@other; dpkg -r baton; test ! -e /usr/bin/baton")
	if left := m.expect("find /etc/systemd -name 'baton*'"); left != "" {
		t.Errorf("the removal left:\n%s", left)
	}
}
