package config

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func withStack(t *testing.T, lines string) Sources {
	return Sources{File: write(t, minimal+"stack:\n"+lines+"\n")}
}

func TestStepsGetNamesAndTheAddressItsPlace(t *testing.T) {
	c := mustLoad(t, withStack(t, `- ocf: ocf:heartbeat:Filesystem
- ocf: heartbeat:Filesystem
- systemd: postgresql@15-main.service
- process: /usr/bin/worker --password hunter2
- process: PASSWORD=/hunter2 worker
- {start: [./up.sh], stop: "true"}
- {name: worker, systemd: nginx}`))
	var names []string
	for _, s := range c.Stack {
		names = append(names, s.Name)
	}
	wantEqual(t, "names", strings.Join(names, " "), "Filesystem Filesystem-2 postgresql-15-main worker-2 process up.sh worker address")
	wantEqual(t, "above", c.Stack.AboveAddress(), 7)
	wantEqual(t, "needs the address", c.Stack.NeedsAddress(), false)
}

func TestStackFromAVariable(t *testing.T) {
	file := write(t, minimal)
	c := mustLoad(t, Sources{File: file, Environ: []string{"BATON_STACK=[address, {process: [worker, -v]}]"}})
	wantEqual(t, "needs the address", c.Stack.NeedsAddress(), true)
	wantSameSettings(t, mustLoad(t, Sources{Environ: c.HookEnviron(nil)}), c)
}

func TestBadSteps(t *testing.T) {
	for lines, want := range map[string]string{
		"  systemd: nginx":                                         ":5: stack: expected a list of steps",
		"- nginx":                                                  ":6: stack: this is no step",
		"- address: 192.0.2.100":                                   "address takes no value",
		"- address\n- address":                                     ":7: stack: step address: it is listed twice",
		"- systemd: nginx\n  timout: 5s":                           `:7: stack: unknown key "timout"; did you mean timeout?`,
		"- systemd: nginx\n  process: worker":                      ":7: stack: process does not belong",
		"- systemd: nginx\n  systemd: php":                         ":7: stack: systemd is given twice",
		"- systemd: a b":                                           "not the name of one unit",
		"- name: web":                                              "it has nothing to run",
		"- start: up hunter2":                                      "needs both start and stop",
		"- process: []":                                            "it has nothing to run",
		"- process: [--password, hunter2]":                         "list of arguments",
		"- process: w\n  name: a/b":                                `:7: stack: step process: "a/b" is not a usable name`,
		"- process: w\n  user: a:b":                                ":7: stack: step w: ",
		"- process: w\n  timeout: 0":                               ":7: stack: must be more than 0",
		"- {name: x, process: a}\n- {name: x, process: b}":         ":7: stack: step x: another step has this name",
		"- process: w\non_shutdown: freeze":                        ":7: on_shutdown: freeze leaves the service running",
		"- ocf: Filesystem":                                        "write PROVIDER:TYPE",
		"- ocf: heartbeat:../../bin/sh":                            "write PROVIDER:TYPE",
		"- params: {a: b}":                                         "params needs an agent",
		"- ocf: a:b\n  params: {password=hunter2}":                 `"password=..." is not a parameter's name`,
		"- ocf: a:b\n  params:\n    x: 1\n    x: 2":                ":9: stack: the parameter x is given twice",
		"- ocf: a:b\n  params: {x: [hunter2]}":                     "expected one value",
		strings.Repeat("- systemd: nginx\n", MaxSteps+1):           "limit of 32 steps",
		"- {start: a, stop: b, check: {timeout: 1s}}":              "check has nothing to run",
		"- ocf: a:b\n  params: {" + strings.Repeat("x,", 65) + "}": "limit of 64 parameters",
	} {
		wantProblems(t, withStack(t, lines), want)
	}
}

func TestWaitAndWatchdogFollowTheStack(t *testing.T) {
	const steps = "- ocf: a:b\n- {ocf: a:b, timeout: 3s}\n- process: w\nhooks.become_standby_from_active: x\nfence.watchdog.device: /dev/watchdog9\n"
	told := []StepTraits{{StopTimeout: time.Minute}, {StopTimeout: time.Minute}, {}, {}}
	c := mustLoad(t, withStack(t, steps)).WithTraits(told)
	wantEqual(t, "wait", c.Fence.Wait, 83*time.Second)
	wantEqual(t, "watchdog", c.Fence.Watchdog.Timeout, 88*time.Second)

	c = mustLoad(t, withStack(t, steps+"fence.wait: 33s\nfence.watchdog.timeout: 38s")).WithTraits(told)
	wantEqual(t, "chosen wait", c.Fence.Wait, 33*time.Second)
	wantEqual(t, "warned", strings.Contains(fmt.Sprint(c.Warnings()), "38s is no longer than the 1m23s that stopping the stack may take"), true)
}

func TestStackWarnings(t *testing.T) {
	for lines, want := range map[string]string{
		"- ocf: a:b\nfence.ports: 80":                             "does not cover the disk of the step b",
		"- ocf: a:b\nfence.ports: 81":                             "may be mounted twice",
		"- systemd: nginx\nhooks.become_active: x":                "does not run again",
		"- systemd: nginx\nhealth.active.systemd: nginx.service":  "no node can become fit",
		"- process: [/bin/worker]\nhealth.active.process: worker": "no node can become fit",
	} {
		c := mustLoad(t, withStack(t, lines)).WithTraits([]StepTraits{{Storage: true}, {}})
		wantEqual(t, lines+" warns that "+want, strings.Contains(fmt.Sprint(c.Warnings()), want), true)
	}
}

func TestPrintMasksAnAgentsSecrets(t *testing.T) {
	c := mustLoad(t, withStack(t, "- ocf: a:b\n  params: {test_passwd: hunter2, user: joe}"))
	if text := c.YAML(); strings.Contains(text, "hunter2") || !strings.Contains(text, "joe") || c.Stack[0].Params["test_passwd"] != "hunter2" {
		t.Errorf("printed %s, and kept %v", text, c.Stack[0].Params)
	}
}
