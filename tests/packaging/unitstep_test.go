//go:build system

package packaging

import (
	"path/filepath"
	"testing"
)

// The command "step" is testdata/step as baton's user, and "/step" is the same as root.
func TestSystemUnitStep(t *testing.T) {
	t.Parallel()
	m := newMachine(t, importImage(t, "systemd"), newNetwork(t))
	program := filepath.Join(t.TempDir(), "step")
	run(t, "env", "CGO_ENABLED=0", "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", program, "./testdata/step")
	run(t, "docker", "cp", program, m.name+":/step")
	m.expect("dpkg -i /baton.deb; /test/awkward")
	for _, part := range []struct {
		name string
		test func(machine)
	}{
		{"start and stop", unitStartsAndStops},
		{"failed starts", unitFailsToStart},
		{"hard stops", unitIsHardToStop},
		{"check", unitIsChecked},
		{"silence", unitMeetsSilence},
	} {
		t.Run(part.name, func(t *testing.T) { part.test(machine{t, m.name}) })
	}
}

func unitStartsAndStops(m machine) {
	m.expect("step probe alias; step stop alias; step stop absent; step stop masked; step stop other", "Stopped")
	m.expectFailure("step late alias", "deadline has passed")
	m.expect("step check alias", "Stopped")
	m.expect("step start alias; step start alias; step probe alias; step check alias", "Running \nRunning")
	m.expect("for i in 1 2 3; do step stop plain; step start plain; done") // past its start limit
	m.expect("step stop alias; step probe plain", "Stopped")
}

func unitFailsToStart(m machine) {
	for unit, reason := range map[string]string{
		"broken":  "with the result exit-code",
		"needy":   "a unit that needy.service requires did not start",
		"skipped": "a condition is not met",
		"once":    "RemainAfterExit",
		"masked":  "is masked",
		"other":   "the user baton may not start other.service",
	} {
		m.expectFailure("step start "+unit, reason)
		m.expect("step stop " + unit)
	}
	m.expectFailure("/step start absent", "not found")

	m.Log("a stop takes back a start that is still queued")
	m.await("step start queued 500ms", "gave up waiting: unit queued.service is inactive (dead), and systemd is about to start it")
	m.expect("step probe queued", "Failed")
	m.expect("step stop queued; touch /run/go; systemctl start slow; step probe queued", "Stopped")
}

func unitIsHardToStop(m machine) {
	m.expect("step start restarting; systemctl kill restarting")
	m.await("step check restarting", "Failed unit restarting.service is activating (auto-restart)")
	m.expect("step stop restarting; systemctl show -p SubState restarting", "SubState=dead")

	m.expect("step start stubborn; step stop stubborn; systemctl show -p Result stubborn", "Result=timeout")

	m.expect("step start wrapper; step stop wrapper; systemctl show -p ActiveState part", "ActiveState=inactive")
	m.expect("systemctl start part; step probe wrapper; step stop wrapper", "Failed unit part.service is active")

	m.expect("step start leaky")
	m.await("step stop leaky 500ms", "gave up waiting: unit leaky.service is inactive, but has left process")
	m.expect("step probe leaky", "Failed")
	m.expect("systemctl kill leaky; step stop leaky")

	m.expect("systemctl start other")
	m.expectFailure("step stop other", "the user baton may not stop other.service")
}

func unitIsChecked(m machine) {
	const active = "; systemctl is-active plain"
	m.expect("systemctl start plain; step preflight alias"+active, "timeouts 25s 25s", "findings: 0")
	m.expect("/step preflight alias"+active, "findings: 0")
	m.expect("step preflight other", "error: the user baton may not stop other.service", "manage-units", "add After=other.service")
	m.expect("/step preflight other", "the user baton may not start or stop or reset-failed other.service")
	m.expect("step preflight absent", "error: systemd knows no unit")
	m.expect("step preflight masked", "error: unit masked.service is masked")
	m.expect("step preflight once", "error: unit once.service is a oneshot")
	m.expect("step preflight leaky", "KillMode=none")
	m.expect("systemctl start wrapper; step preflight wrapper", "only groups other units")
	m.expect("systemctl enable woken; systemctl start woken.socket; step preflight woken", "starts at boot", "woken.socket starts woken.service, even on a standby")
	m.expect("/step preflight woken.socket", "does not stop with it")
	m.expect("echo Nice=1 >>/etc/systemd/system/plain.service; step preflight plain", "daemon-reload")

	m.Log("the rule grants no more than it must")
	for _, command := range []string{"restart plain", "kill plain", "mask plain", "set-property plain CPUWeight=1", "daemon-reload"} {
		m.expect("/usr/bin/setpriv --reuid baton --regid baton --clear-groups systemctl --no-ask-password " + command + " 2>&1 | grep -E 'authentication required|Access denied'")
	}
}

func unitMeetsSilence(m machine) {
	m.Log("a start that polkit sits on does not come true after the stop")
	m.expect("step stop plain; systemctl kill --signal STOP polkit")
	m.expectFailure("step start plain 500ms", "no answer in time")
	m.expectFailure("step stop plain 500ms", "no answer in time")
	m.expect("systemctl kill --signal CONT polkit; step stop plain; step probe plain", "Stopped")

	m.Log("a stop outlives a reload, a new systemd and a new D-Bus")
	m.expect("step start lingering; (step stop lingering; echo exit $?) >/run/stop.log 2>&1 &")
	m.await("systemctl is-active lingering", "deactivating")
	m.expect("systemctl daemon-reload; systemctl daemon-reexec; systemctl stop dbus.socket dbus.service")
	m.expect("step check lingering", "Failed", "is D-Bus running?")
	m.expect("systemctl start dbus.socket dbus.service; test ! -s /run/stop.log; touch /run/done")
	m.await("cat /run/stop.log", "exit 0")
}
