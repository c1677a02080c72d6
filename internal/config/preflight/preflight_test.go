package preflight

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"baton/internal/config"
)

const settings = `service: db
node: a
run_dir: run/baton
etcd.endpoints: 127.0.0.1
`

func load(t *testing.T, extra string) config.Config {
	t.Helper()
	dir := t.TempDir()
	for name, content := range map[string]string{"baton.yaml": settings + extra, "plain": "text\n", "empty": "\n"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	cfg, err := config.Load(config.Sources{File: filepath.Join(dir, "baton.yaml")})
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func TestFaultsNameTheirLine(t *testing.T) {
	for _, test := range [][3]string{
		{"hooks.become_active: ./plain", "hooks.become_active", "chmod +x"},
		{"hooks.restart: {run: 'true', user: no-such-user}", "hooks.restart", `there is no user "no-such-user"`},
		{"health.active: {pidfile: a, user: no-such-user}", "health.active", "there is no user"},
		{"health.active: [./missing]", "health.active", "does not exist"},
		{"health.active: {all: [{process: nginx}, [./missing]]}", "health.active", "does not exist"},
		{"health.standby: {all: [{http: 'https://localhost', ca: plain}]}", "health.standby", "no certificate"},
		{"health.active: {http: 'https://localhost', ca: missing}", "health.active", "no such file"},
		{"etcd.tls.ca: plain", "etcd.tls.ca", "no certificate"},
		{"etcd.tls: {cert: plain, key: plain}", "etcd.tls.cert", "not a PEM certificate"},
		{"etcd.password_file: hunter2\netcd.username: u", "etcd.password_file", "no such file"},
		{"etcd.password_file: empty\netcd.username: u", "etcd.password_file", "is empty"},
		{"fence.watchdog.device: plain", "fence.watchdog.device", "not a device"},
	} {
		_, err := Check(load(t, test[0]))
		found, _ := errors.AsType[config.Problems](err)
		if len(found) != 1 || found[0].Key != test[1] || found[0].Origin.Line != 5 ||
			!strings.Contains(found[0].Cause, test[2]) || strings.Contains(found[0].Cause, "hunter2") {
			t.Errorf("%s: got %v, want line 5 and %q", test[0], err, test[2])
		}
	}
}

func TestNothingIsTouched(t *testing.T) {
	cfg := load(t, "hooks.become_active: touch ran\nhealth.active: touch ran")
	if _, err := Check(cfg); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"ran", "run"} {
		if _, err := os.Stat(filepath.Join(cfg.Dir, name)); err == nil {
			t.Errorf("%s was created", name)
		}
	}
}

func TestWitnessNeedsNoHooksOrInterface(t *testing.T) {
	cfg := load(t, "vip: {addresses: 192.0.2.100, interface: missing0}\nhooks.restart: ./missing")
	if _, err := Check(cfg); err == nil || !strings.Contains(err.Error(), "missing0") || !strings.Contains(err.Error(), "hooks.restart") {
		t.Errorf("a member: %v", err)
	}
	cfg.WitnessOnly = true
	if _, err := Check(cfg); err != nil {
		t.Errorf("a witness: %v", err)
	}
}
