//go:build system

package packaging

import (
	"strings"
	"testing"
)

// No timer runs out in this test, so whatever makes the node unfit is a signal. Only a start or a reload checks.
const unitCheckSetup = `
cd /etc/systemd/system
cat >watched.service <<END
[Service]
ExecStart=/bin/sleep 100000
ExecReload=/bin/sleep 1
Restart=on-abort
RestartSec=1
END
ln -s watched.service alias.service
cat >/etc/baton/baton.yaml <<END
service: web
node: a
etcd: {endpoints: 127.0.0.1:2379}
failover_timeout: 20s
health:
  active: {systemd: alias}
  interval: 1h
  deadman: 2h
END
systemctl daemon-reload
systemctl start etcd watched baton
`

func TestSystemUnitCheck(t *testing.T) {
	t.Parallel()
	m := newMachine(t, importImage(t, "systemd"), newNetwork(t))
	m.expect("dpkg -i /baton.deb; /test/setup")
	m.expect(unitCheckSetup)
	m.awaitActive("baton")

	t.Log("a reload, a restart and a crash that systemd mends get the deadman")
	m.expect("systemctl reload watched; systemctl restart watched; systemctl kill --signal KILL watched")
	m.await("systemctl show -p NRestarts -p SubState watched", "NRestarts=1 SubState=running")
	m.expect("systemctl daemon-reexec")
	if log := m.expect("baton ping --active; journalctl -u baton"); strings.Contains(log, "to unfit") {
		t.Errorf("the node was unfit:\n%s", log)
	}

	t.Log("its end does not")
	m.expect("systemctl kill watched")
	m.await("baton status", "alias.service is inactive (dead)")

	t.Log("an unknown unit")
	m.expect("sed -i 's/alias/absent/; s/1h/200ms/' /etc/baton/baton.yaml; systemctl restart baton")
	m.await("baton status", "knows no unit absent.service")
	m.expect("baton check 2>&1", "warning: /etc/baton/baton.yaml:6: health.active: systemd knows no unit absent.service")
	if said := m.expect("baton check --set health.active.systemd=alias 2>&1"); strings.Contains(said, "health.active") {
		t.Errorf("check warns of a unit that is merely stopped:\n%s", said)
	}

	t.Log("D-Bus is away, and returns")
	m.expect("sed -i s/absent/watched/ /etc/baton/baton.yaml; systemctl start watched; systemctl reload baton")
	m.awaitActive("baton")
	m.expect("systemctl stop dbus.socket dbus.service; systemctl stop watched")
	m.expect("baton ping --active; systemctl start dbus.socket dbus.service")
	m.await("baton status", "watched.service is inactive (dead)")
}
