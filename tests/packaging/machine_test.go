//go:build system

package packaging

import (
	"slices"
	"strings"
	"testing"
)

// machine is a container that boots systemd. It is not privileged, and its network has no uplink.
type machine struct {
	*testing.T
	name string
}

// newNetwork returns a network with no uplink, on which this host has no address.
func newNetwork(t *testing.T, options ...string) string {
	name := uniqueName()
	run(t, slices.Concat([]string{"docker", "network", "create", "--internal", "--opt", "com.docker.network.bridge.inhibit_ipv4=true"}, options, []string{name})...)
	undo(t, "docker", "network", "rm", name)
	return name
}

// newMachine boots an image, with baton's package at /baton.deb. The options are docker create's.
func newMachine(t *testing.T, image, network string, options ...string) machine {
	m := machine{t, uniqueName()}
	run(t, slices.Concat([]string{
		"docker", "create", "--name", m.name, "--network", network, "--cgroupns", "private", "--tmpfs", "/run:mode=755", "--tmpfs", "/run/lock", "--tty",
		"--cap-add", "SYS_ADMIN", "--cap-add", "NET_ADMIN", "--security-opt", "apparmor=unconfined", "--env", "container=docker",
	}, options, []string{image, "/test/boot"})...)
	undo(t, "docker", "rm", "--force", "--volumes", m.name)
	t.Cleanup(func() {
		if t.Failed() {
			console, _ := try("docker", "logs", "--tail", "30", m.name)
			journal, _ := m.try("journalctl --no-pager -n 80 -u 'baton*' -u polkit -u dbus")
			t.Logf("console:\n%s\njournal:\n%s", console, journal)
		}
	})
	run(t, "docker", "cp", "testdata", m.name+":/test")
	run(t, "docker", "cp", built(t, "baton_"+version+"_%s.deb"), m.name+":/baton.deb")
	m.boot()
	return m
}

func (m machine) boot() {
	m.Helper()
	run(m.T, "docker", "start", m.name)
	await(m.T, "systemd to boot", func() (string, bool) {
		out, _ := m.try("systemctl is-active multi-user.target dbus")
		if strings.Contains(out, "is not running") {
			m.Fatal(out)
		}
		return out, out == "active\nactive"
	})
}

func (m machine) try(script string) (string, error) {
	return try("docker", "exec", m.name, "sh", "-ec", script)
}

func (m machine) expect(script string, wants ...string) string {
	m.Helper()
	out := run(m.T, "docker", "exec", m.name, "sh", "-ec", script)
	contains(m.T, out, wants...)
	return out
}

func (m machine) expectFailure(script string, wants ...string) {
	m.Helper()
	out, err := m.try(script)
	if err == nil {
		m.Errorf("%s succeeded:\n%s", script, out)
	}
	contains(m.T, out, wants...)
}

func (m machine) await(script, want string) {
	m.Helper()
	await(m.T, want, func() (string, bool) {
		out, _ := m.try(script)
		return out, strings.Contains(" "+strings.ReplaceAll(out, "\n", " "), " "+want)
	})
}

func (m machine) shutDown(verb string) {
	m.Helper()
	_, _ = m.try("systemctl " + verb) // it may be killed before it returns
	await(m.T, "the container to stop", func() (string, bool) {
		state := run(m.T, "docker", "inspect", "--format", "{{.State.Status}}", m.name)
		return state, state == "exited"
	})
}
