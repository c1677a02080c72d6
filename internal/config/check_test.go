package config

import (
	"encoding/json"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"baton/hooks"
)

func TestCheckFormsSurvivePrintingJSONAndHooks(t *testing.T) {
	const all = `[{pidfile: run/db.pid}, {process: "tmux: server"}, {systemd: db@15-main}, {ping: "fe80::1%eth1"},
    {all: [{http: "https://localhost/up", ca: ca.pem}, [pg_isready, -q]]}]`
	c := mustLoad(t, Sources{File: write(t, minimal+"health:\n  active:\n   all: "+all)})
	want := Check{All: []Check{
		{Pidfile: filepath.Join(c.Dir, "run/db.pid")}, {Process: "tmux: server"}, {Systemd: "db@15-main"}, {Ping: netip.MustParseAddr("fe80::1%eth1")},
		{All: []Check{
			{HTTP: "https://localhost/up", CA: filepath.Join(c.Dir, "ca.pem")},
			{Command: hooks.Command{Argv: []string{"pg_isready", "-q"}, Timeout: c.Health.Deadman}},
		}},
	}}
	wantEqual(t, "active", c.Health.Active, want)
	wantEqual(t, "one check for both", c.Health.StandbyAsActive(), true)
	wantEqual(t, "printed", mustLoad(t, Sources{File: write(t, c.YAML())}).Health, c.Health)

	var decoded Config
	data, _ := json.Marshal(c)
	wantEqual(t, "decoding", json.Unmarshal(data, &decoded), nil)
	wantEqual(t, "JSON", decoded.Health, c.Health)

	c = mustLoad(t, Sources{File: write(t, minimal), Environ: []string{"BATON_HEALTH_ACTIVE_ALL=" + all}})
	wantEqual(t, "in a hook", mustLoad(t, Sources{Environ: c.HookEnviron(nil)}).Health, c.Health)
}

func TestOlderCheckFormsKeepTheirJSON(t *testing.T) {
	command, _ := json.Marshal(hooks.Command{})
	got, _ := json.Marshal(Check{TCP: "a:1"})
	wantEqual(t, "JSON", string(got), `{"command":`+string(command)+`,"tcp":"a:1"}`)
}

func TestPrintingMasksAURLInsideAll(t *testing.T) {
	const url = "http://u:hunter2@localhost/"
	c := mustLoad(t, Sources{File: write(t, minimal+"health.active: {all: [{http: '"+url+"'}]}")})
	wantEqual(t, "the password is printed", strings.Contains(c.YAML(), "hunter2"), false)
	wantEqual(t, "the URL in use", c.Health.Active.All[0].HTTP, url)
}

func TestCAGoesWithItsURL(t *testing.T) {
	file := write(t, minimal+"health.active.ca: /ca.pem\nhealth.active.http: https://a")
	for variable, want := range map[string]Check{
		"HTTP=https://b": {HTTP: "https://b", CA: "/ca.pem"},
		"CA=/other.pem":  {HTTP: "https://a", CA: "/other.pem"},
		"HTTP=http://b":  {HTTP: "http://b"},
		"PROCESS=nginx":  {Process: "nginx"},
	} {
		wantEqual(t, variable, mustLoad(t, Sources{File: file, Environ: []string{"BATON_HEALTH_ACTIVE_" + variable}}).Health.Active, want)
	}
}

func TestUserGoesWithItsCommand(t *testing.T) {
	file := write(t, minimal+"health.active: {run: a, user: postgres}\nhooks.restart: {user: 999, run: [b]}")
	c := mustLoad(t, Sources{File: file})
	wantEqual(t, "users", []string{c.Health.Active.Command.User, c.Health.Standby.Command.User, c.Hooks.Restart.User}, []string{"postgres", "postgres", "999"})
	printed := mustLoad(t, Sources{File: write(t, c.YAML())})
	wantEqual(t, "printed check", printed.Health, c.Health)
	wantEqual(t, "printed hook", printed.Hooks, c.Hooks)
	for variable, want := range map[string]string{"=b": "postgres", "_RUN=b": "postgres", "_USER=redis": "redis", "_TCP=a:1": ""} {
		c := mustLoad(t, Sources{File: file, Environ: []string{"BATON_HEALTH_ACTIVE" + variable}})
		wantEqual(t, variable, c.Health.Active.Command.User, want)
	}
	wantEqual(t, "one check for two users", mustLoad(t, Sources{File: file, Environ: []string{"BATON_HEALTH_STANDBY_USER=redis"}}).Health.StandbyAsActive(), false)
}

func TestAllHandsItsUserDown(t *testing.T) {
	c := mustLoad(t, Sources{File: write(t, minimal+"health.active: {user: db, all: [{tcp: 'a:1'}, {all: [{pidfile: p}]}, a, {run: b, user: web}]}")})
	var users []string
	for _, check := range c.Health.Active.Flatten() {
		users = append(users, check.Command.User)
	}
	wantEqual(t, "users", users, []string{"db", "", "db", "db", "db", "web"})
	wantEqual(t, "printed", mustLoad(t, Sources{File: write(t, c.YAML())}).Health, c.Health)
}

func TestBadChecks(t *testing.T) {
	const list = "\n  all:\n    - {process: nginx}\n    - " // the next item is on line 8
	for check, want := range map[string]string{
		"{pidfile: a, process: b}":   ":5: health.active: give only one of",
		"{pidfile: [a, b]}":          "expected one value",
		"{pidfile: }":                "pidfile has no value",
		"{tcp: 'a:1', user: b}":      "user applies to",
		"{user: b}":                  "has a user but nothing to run",
		"{run: a, user: 'b:c'}":      "with no group",
		"{run: a, user: -b}":         "is not a user",
		"{pidfil: a}":                "did you mean pidfile?",
		"{pidfile: a, timeout: 1s}":  "timeout applies to run only",
		"{process: /usr/sbin/nginx}": "such as {process: nginx}",
		"{process: baton-guard}":     "never count",
		"{systemd: 'nginx*'}":        "like {systemd: nginx}",
		"{systemd: db@.service}":     "not the name of one unit",
		"{pidfile: a, user: -b}":     "is not a user",
		"{ping: '2001:db8::1%a'}":    "only a link-local address",
		"{ping: gateway}":            "like {ping: 192.0.2.1}",
		"{ping: 224.0.0.1}":          "not one host's address",
		"{ping: 'fe80::1'}":          `{ping: "fe80::1%eth0"}`,
		"{ping: '::ffff:192.0.2.1'}": "{ping: 192.0.2.1}",
		"{ca: a}":                    "write {http: https://HOST/PATH, ca: FILE}",
		"{http: 'http://a', ca: a}":  "https URL only",
		"{all: []}":                  "needs a list of checks",
		"{all: {process: a}}":        "needs a list of checks",
		"{all: [pg_isready, -q]}":    "a list of its own",
		"{all: [[-f, a]]}":           "YAML reads [ ... ] as a list",
		list + "{tcp: nowhere}":      ":8: health.active: ",
		list + "{sytemd: a}":         ":8: health.active: unknown key",
		list + "~":                   ":8: health.active: an item of all has nothing to check",

		"{all: [{ping: 192.0.2.9}]}\nvip.addresses: 192.0.2.9":   "checks the floating address",
		"{all: [{all: [{all: [{all: [a]}]}]}]}":                  "limit of 3 levels",
		"{all: [{all: [" + strings.Repeat("a, ", 16) + "]}, b]}": "the limit is 16",
		"{process: " + strings.Repeat("a", 256) + "}":            "limit of 255 bytes",
	} {
		wantProblems(t, Sources{File: write(t, minimal+"health.active: "+check)}, want)
	}
}
