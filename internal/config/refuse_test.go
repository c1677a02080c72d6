package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// wantProblems checks for one problem per wanted text, in order, and no secret.
func wantProblems(t *testing.T, src Sources, want ...string) {
	t.Helper()
	_, err := Load(src)
	problems, _ := errors.AsType[Problems](err)
	if len(problems) != len(want) {
		t.Errorf("got: %v\nwant: %q", err, want)
		return
	}
	for i, p := range problems {
		if !strings.Contains(p.String(), want[i]) || strings.Contains(p.String(), "hunter2") {
			t.Errorf("got: %v\nwant: %s", p, want[i])
		}
	}
}

func TestBadLines(t *testing.T) {
	bomb := "a0: &a0 [x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 12; i++ {
		bomb += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 9))
	}
	for _, test := range [][2]string{ // appended to minimal, so they start on line 5
		{"helth: {}", `baton.yaml:5: unknown key "helth"; did you mean health?`},
		{"vip:\n  adresses: x", `:6: unknown key "vip.adresses"; did you mean vip.addresses?`},
		{"become_active: x", "did you mean hooks.become_active?"},
		{"  password: hunter2", "did you mean etcd.password_file?"},
		{"  tls: {key:hunter2}", "did you mean etcd.tls.key?"},
		{"  password: *hunter2", ":5: an alias names no anchor"},
		{"node: b", ":5: node: already set on line 2"},
		{"etcd.endpoints: b", ":5: etcd.endpoints: already set on line 4"},
		{"---\nservice: b", ":5: a second YAML document"},
		{"vip:\n\tprobe: no", ":6: this line is indented with a tab"},
		{"# caf\xe9", ":5: this line is not UTF-8"},
		{"vip:\n\u00a0\u00a0probe: no", ":6: this line has a no-break"},
		{"priority:\u00a01", ":5: this line has a no-break"},
		{"health.active: x\nhealth.active.tcp: a:1", ":6: health.active: already set by"},
		{"vip: 192.0.2.1", ":5: vip: expected a section"},
		{"health:\n  active: ! pgrep x", ":6: YAML takes a leading !"},
		{"health:\n  active: [ -f /ok ]", ":6: health.active: YAML reads [ ... ] as a list"},
		{"health:\n  active:\n    tpc: a:1", `:7: health.active: unknown key "tpc"; did you mean tcp?`},
		{"health.active: {tcp: 'a:1', run: x}", "only one of"},
		{"health.active: {http: 'ftp://u:hunter2@a'}", "needs a URL"},
		{"health: {active: a, check_health: b}", "cannot be combined"},
		{"health.interval: 5", ":5: health.interval: health.deadman (5s) must be longer"},
		{"hooks.restart: {timeout: 1}", "nothing to run"},
		{"hooks.restart: {run: x, timeout: 0}", "more than 0"},
		{"failover_timeout: 99ms", "the least is 100ms"},
		{"failover_timeout: 2,5", "not a duration"},
		{"lease_ttl: 1", "shorter than failover_timeout"},
		{"outage_grace: -1", "the least is 0s"},
		{"failback_after: 9000h", "the most is a year"},
		{"priority: 1.5", "not a whole number"},
		{"takeover: some", "not one of any, in_sync"},
		{"  tls: {cert: a}", "needs etcd.tls.key"},
		{"  username: a", "needs etcd.password_file"},
		{"witness_only: yes\nheartbeat.listen: off", ":5: witness_only: a witness needs heartbeats"},
		{"http.listen: 8080", "not HOST:PORT"},
		{"fence.watchdog.timeout: 5", "needs fence.watchdog.device"},
		{"vip.addresses:\n- 192.0.2.1\n- 192.0.2.300", `:7: vip.addresses: "192.0.2.300" is not an IP address`},
		{"vip.addresses: 192.0.2.255/24", "broadcast"},
		{"vip.addresses: 192.0.2.0/24", "network address"},
		{"vip.addresses: 'ff02::1'", "multicast"},
		{"vip.addresses: 192.0.2.1, 192.0.2.1/24", "listed twice"},
		{"vip.addresses: 192.0.2.1\nhealth.active.tcp: 192.0.2.1:5432", "checks the floating address"},
		{"vip.addresses: " + strings.Repeat("192.0.2.1,", MaxListItems+1), "limit of 64"},
		{"hooks.restart: " + strings.Repeat("x", MaxCommandBytes+1), "limit of 16 KiB"},
		{strings.Repeat("#", MaxFileBytes), "limit of 256 KiB"},
		{"vip: " + strings.Repeat("[", 100000), "limit of 16 levels"},
		{"vip: &a [*a]", "limit of 16 levels"},
		{bomb, "limit of 10000 values"},
	} {
		wantProblems(t, Sources{File: write(t, minimal+test[0]+"\n")}, test[1])
	}
}

func TestBadOverrides(t *testing.T) {
	file := write(t, minimal)
	for _, test := range [][3]string{
		{"node", "a b", "not a usable name"},
		{"service", "../x", "not a usable name"},
		{"service", strings.Repeat("a", MaxNameBytes+1), "the name is longer"},
		{"etcd.endpoints", "http://a,https://b", "http and https are mixed"},
		{"etcd.endpoints", "http://root:hunter2@a", "holds credentials"},
		{"etcd.endpoints", "a:99999", "the port"},
		{"etcd.endpoints", "192.0.2.300", "neither an IP address nor a name"},
		{"etcd.endpoints", "a,a:2379", "listed twice"},
		{"vip.probe", "maybe", "neither true nor false"},
	} {
		key, value, want := test[0], test[1], test[2]
		wantProblems(t, Sources{File: file, Flags: []Flag{{Key: key, Value: value}}}, want)
		wantProblems(t, Sources{File: file, Environ: []string{envName(key) + "=" + value}}, envName(key)+": "+key+": ")
	}
}

func TestAllProblemsAtOnceAndEachOnce(t *testing.T) {
	wantProblems(t, Sources{File: write(t, "servce: db\nfailover_timeout: 1ms\npriority: high\n")},
		"baton.yaml: etcd.endpoints: required", ":1: unknown key", ":2: failover_timeout", ":3: priority")
}

func TestBadFiles(t *testing.T) {
	dir := t.TempDir()
	fifo := filepath.Join(dir, "fifo")
	if err := syscall.Mkfifo(fifo, 0o600); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		fifo: "pipe, socket or device", "/dev/null": "pipe, socket or device", dir: "is a folder", dir + "/missing": "no such file",
		write(t, ""): "is empty", write(t, "# a\n---\n"): "is empty", write(t, "```yaml\n"): "Markdown", write(t, "- a"): ":1: expected lines of",
	} {
		wantProblems(t, Sources{File: path}, want)
	}
}
