package preflight

import (
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
)

func TestProgramsThatAreNotThereAreWarnedOf(t *testing.T) {
	for lines, want := range map[string]string{
		"health.active: pg_isredy -q":                      `:5: health.active: "pg_isredy" is not in PATH`,
		"hooks.restart: cd / && X=1 sytemctl restart a":    `"sytemctl" is not in PATH`,
		"hooks.restart: plain":                             "write ./plain",
		"health.active: nginx.service":                     "write {systemd: nginx.service}",
		"stack: [{start: 'true', stop: umuont /srv}]":      `"umuont" is not in PATH`,
		"health.active: test -e x && sleep 1 || exit 1":    "",
		"health.active: 'f() { :; }; f'":                   "",
		"health.active: PATH=/opt/bin pg_isredy":           "",
		"health.active: . ./lib.sh; check_it":              "",
		"health.active: command -v extra && extra; $CHECK": "",
		"health.active: pg_isredy\nwitness_only: true":     "",
	} {
		got := missingPrograms(load(t, lines)).Error()
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s\n got %q\nwant %q", lines, got, want)
		}
	}
}

func TestNamesOfTheFloatingAddressAreWarnedOf(t *testing.T) {
	cfg := load(t, "health.active: {all: [{tcp: 'localhost:80'}]}\nheartbeat.advertise: localhost")
	cfg.Etcd.Endpoints = []string{"http://localhost:2379"}
	cfg.VIP.Addresses = []netip.Prefix{netip.MustParsePrefix("192.0.2.100/32")}
	if found := Misnamed(t.Context(), cfg); len(found) > 0 {
		t.Errorf("with another address: %v", found)
	}
	cfg.VIP.Addresses = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")} // the one name that every host knows
	got := Misnamed(t.Context(), cfg).Error()
	for _, key := range []string{"etcd.endpoints", "health.active", "heartbeat.advertise"} {
		if !strings.Contains(got, key+": localhost is a name of the floating address 127.0.0.1") {
			t.Errorf("%s is missing from: %s", key, got)
		}
	}
}

// tests/packaging asks a real systemd.
func TestAUnitCheckWithNoSystemdIsWarnedOf(t *testing.T) {
	t.Setenv("DBUS_SYSTEM_BUS_ADDRESS", "unix:path="+filepath.Join(t.TempDir(), "missing"))
	if got := strings.Join(Warnings(load(t, "health.active: {systemd: nginx}")), "\n"); !strings.Contains(got, ":5: health.active: cannot ask systemd about nginx.service") {
		t.Errorf("got %q", got)
	}
}
