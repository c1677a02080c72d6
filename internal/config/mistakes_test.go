package config

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestUnknownKeysGetTheRightSuggestionOrNone(t *testing.T) {
	for key, want := range map[string]string{
		"hooks.notify_master":  "did you mean hooks.become_active or hooks.notify?",
		"hooks.notify_stop":    "did you mean hooks.notify?",
		"hooks.become_standby": "did you mean hooks.become_standby_from_active?",
		"hooks.fence":          "did you mean hooks.trigger_fence?",
		"health.timeout":       "did you mean health.deadman?",
		"virtual_ipaddress":    "did you mean vip.addresses?",
		"vip.address":          "did you mean vip.addresses?",
		"log_level":            "did you mean log.level?",
		"listen":               "did you mean heartbeat.listen or http.listen?",
		"health.priority":      "did you mean priority?",
		"hooks.on_boot":        `"hooks.on_boot"; hooks takes become_active, `,
		"virtual_router_id":    `"virtual_router_id"; configuration.md`,
	} {
		wantProblems(t, Sources{File: write(t, minimal+key+": x\n")}, want)
	}
	notices := mustLoad(t, Sources{File: write(t, minimal), Environ: []string{"BATON_HOME=x"}}).Notices
	wantEqual(t, "a stranger", notices, []string{`the variable "BATON_HOME" is not a setting and is ignored.`})
}

func TestLikelyMistakesAreWarnedOf(t *testing.T) {
	for lines, want := range map[string]string{
		"failover_timeout: 3000":                               ":5: failover_timeout: 3000 means seconds, which is 50m0s; write 3000ms, or 3000s if that is meant",
		"failover_timeout: 500m":                               "500m means minutes, which is 8h20m0s; for milliseconds write 500ms",
		"health: {deadman: 5000}":                              "write 5000ms",
		"hooks.restart: {run: x, timeout: 30000}":              "hooks.restart: 30000 means seconds",
		"stack: [{start: a, stop: b, timeout: 5000}]":          "stack: 5000 means seconds",
		"health:\n  active:":                                   ":6: health.active: is empty, so the node always counts as fit",
		"health.active: ''":                                    "always counts as fit",
		"vip:\n  addresses:\n  probe: true":                    ":6: vip.addresses: is empty, so the service has no floating address",
		"vip.addresses: []":                                    "has no floating address",
		"hooks.trigger_fence:":                                 "hooks.trigger_fence: is empty",
		"hooks.trigger_fence: ''":                              "hooks.trigger_fence: is empty",
		"failover_timeout: 3000s\nhooks.timeout: 600":          "",
		"failover_timeout: 3\nfailback_after: 3600":            "",
		"hooks:\nhealth.active: ~":                             "",
		"stack: [{ocf: 'a:b', params: {timeout: 5000}}]":       "",
		"hooks.restart: [timeout, 5000, x]\nfence.ports: []\n": "",
	} {
		notices := strings.Join(mustLoad(t, Sources{File: write(t, minimal+lines+"\n")}).Notices, "\n")
		if !strings.Contains(notices, want) || want == "" && notices != "" {
			t.Errorf("%s\n got %q\nwant %q", lines, notices, want)
		}
	}
}

func TestWhatIsNoCommandGetsItsForm(t *testing.T) {
	for lines, want := range map[string]string{
		"health.active: 127.0.0.1:80":                   `write {tcp: "127.0.0.1:80"}`,
		"health.active: tcp://localhost:80":             `write {tcp: "localhost:80"}`,
		"health.standby: 5432":                          "write {tcp: 127.0.0.1:5432}",
		"health.active: 192.0.2.1":                      `write {ping: "192.0.2.1"}`,
		"health.active: http://u:hunter2@localhost/a?b": "write {http: URL}",
		"health.active: ['https://localhost']":          "write {http: URL}",
		"health.active: localhost:8080/up":              "write {http: http://HOST:PORT/PATH}",
		"health.active: {all: [true, 127.0.0.1:80]}":    "write {tcp:",
		"health.active: /run/nginx.pid":                 `write {pidfile: "/run/nginx.pid"}`,
		"hooks.notify: https://example.com/hunter2":     "write [curl, -fsS, URL]",
	} {
		wantProblems(t, Sources{File: write(t, minimal+lines+"\n")}, want)
	}
}

func TestFaultsThatDoNotBearOnWhatIsNeededAreOverlooked(t *testing.T) {
	needs := []string{"service", "etcd"}
	for lines, want := range map[string]string{
		"prority: 1":                        ":5: unknown key",
		"nonsense: 1":                       ":5: unknown key",
		"hooks: {becom_active: x}":          ":5: unknown key",
		"failover_timeout: soon":            ":5: failover_timeout",
		"vip.addresses: 192.0.2.300":        ":5: vip.addresses",
		"node: b":                           ":5: node: already set",
		"hooks:\n\trestart: x\npriority: 1": ":6: this line is indented with a tab",
		"hooks:\n  restart: \"x\nlog: {}":   "not valid YAML",
		"health:\n  active: ! pgrep x":      ":6: YAML takes a leading !",
	} {
		c := mustLoad(t, Sources{File: write(t, minimal+lines+"\netcd.prefix: /ha\n"), Needs: needs})
		if len(c.Overlooked) != 1 || !strings.Contains(c.Overlooked.Error(), want) || c.Service != "db" || c.Etcd.Prefix != "/ha" {
			t.Errorf("%s: overlooked %v for %s/%s, want %s", lines, c.Overlooked, c.Etcd.Prefix, c.Service, want)
		}
	}
	// Each of these could turn a command on another group.
	for _, lines := range []string{
		"  prefx: /ha", "  path: /ha", "prefix: /ha", "ectd.prefix: /ha", "service: web", "  prefix: [/ha", "\tprefix: /ha",
		"hooks:\n  restart: x\n etcd.prefix: /ha", "ectd:\n\tprefix: /ha", "---\nservice: web", "<<: {etcd.prefix: /ha}",
	} {
		if _, err := Load(Sources{File: write(t, minimal+lines+"\n"), Needs: needs}); err == nil {
			t.Errorf("%q was overlooked", lines)
		}
	}
	wantProblems(t, Sources{File: write(t, minimal), Needs: needs, Flags: []Flag{{Key: "prority", Value: "1"}}}, "--set: unknown key")
}

func TestTheManualGivesTheLimitOfACommandOnce(t *testing.T) {
	limit := fmt.Sprintf("| command | %d KiB, %d arguments |", MaxCommandBytes>>10, MaxArguments)
	for page, want := range map[string]bool{"configuration.md": true, "hooks.md": false} {
		text, err := os.ReadFile("../../docs/" + page)
		if err != nil {
			t.Fatal(err)
		}
		wantEqual(t, page+" gives the limit", strings.Contains(string(text), limit) || !want && strings.Contains(string(text), "16 KiB"), want)
	}
}
