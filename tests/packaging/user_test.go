//go:build system

package packaging

import "testing"

const userSetup = `
cat >/etc/baton/baton.yaml <<'END'
service: web
node: a
etcd: {endpoints: 127.0.0.1:2379}
failover_timeout: 20s
health:
  active: {pidfile: /run/private/pid, user: nobody}
  deadman: 1m
hooks:
  become_active: {run: '{ id -un; grep CapAmb /proc/self/status; } >/tmp/promoted', user: nobody, timeout: 1m}
  become_standby_from_active: {run: 'id -un >/tmp/demoted', user: nobody, timeout: 1m}
END
systemctl start etcd myservice
mkdir -m 700 /run/private; chown nobody /run/private
systemctl show -P MainPID myservice >/run/private/pid
`

func TestSystemUserUnderTheShippedUnit(t *testing.T) {
	t.Parallel()
	m := newMachine(t, importImage(t, "systemd"), newNetwork(t))
	m.expect("dpkg -i /baton.deb; /test/setup")
	m.expect(userSetup)
	m.expectFailure("systemctl start baton")
	m.await("journalctl -u baton", "baton needs CAP_SETUID CAP_SETGID CAP_KILL;")

	m.expect(`printf '[Service]\nAmbientCapabilities=%s\nCapabilityBoundingSet=%s\n' "CAP_SETUID CAP_SETGID CAP_KILL" "CAP_SETUID CAP_SETGID CAP_KILL" \
		>/etc/systemd/system/baton.service.d/user.conf; systemctl daemon-reload; systemctl start baton`)
	m.awaitActive("baton")
	m.expect("cat /tmp/promoted; systemctl reload baton", "nobody", "CapAmb:\t0000000000000000")

	t.Log("the guard demotes as that user too")
	m.expect("systemctl kill --kill-whom main --signal KILL baton")
	m.await("cat /tmp/demoted", "nobody")
}
