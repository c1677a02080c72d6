package ocf

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/resource"
)

const sampleXML = `<?xml version="1.0"?><!DOCTYPE resource-agent SYSTEM "ra-api-1.dtd">
<resource-agent name="Sample"><parameters>
<parameter name="device" required="1"/><parameter name="password"/><parameter name="odd-name"/>
<parameter name="fast"><content type="boolean"/></parameter><parameter name="old" required="1"><deprecated/></parameter>
</parameters><actions>
<action name="start" timeout="90"/><action name="stop" timeout="2m"/><action name="validate-all" timeout="50s"/>
<action name="monitor" depth="10" timeout="99s" interval="1h"/><action name="monitor" depth="0" timeout="40s" interval="1500ms"/>
</actions></resource-agent>`

// install writes the agent heartbeat:NAME, which runs script for every action but meta-data.
func install(t *testing.T, name, metadata, script string) agent {
	t.Helper()
	t.Setenv("OCF_ROOT", t.TempDir())
	step := config.Step{Kind: config.StepOCF, Name: "disk", Agent: config.Agent{Provider: "heartbeat", Type: name}, Params: map[string]string{"device": "/dev/x"}}
	file := path(step.Agent)
	if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(file, fmt.Appendf(nil, "#!/bin/sh\nif [ $1 = meta-data ]; then %s\nexit; fi\n%s\n", metadata, script), 0o755); err != nil {
		t.Fatal(err)
	}
	return agent{step: step, host: resource.Host{
		Service: "my_web", Node: "a", StateDir: filepath.Join(t.TempDir(), "steps"), Log: func(slog.Level, string) {},
		Run: func(ctx context.Context, spec hooks.Spec) hooks.Result {
			spec.Env = append(os.Environ(), spec.Env...)
			return hooks.Run(ctx, spec)
		},
	}}
}

func prints(xml string) string { return "echo '" + xml + "'" }

func wantFinding(t *testing.T, found []resource.Finding, want resource.Finding) {
	t.Helper()
	if len(found) != 1 || found[0].Part != want.Part || found[0].Warning != want.Warning ||
		!strings.Contains(found[0].Text, want.Text) || strings.Contains(found[0].Text, "hunter2") {
		t.Errorf("got %+v, want only %+v", found, want)
	}
}

func TestTraitsComeFromTheMetadata(t *testing.T) {
	long := strings.Replace(sampleXML, "<parameters>", "<longdesc>"+strings.Repeat("word ", 4000)+"</longdesc><parameters>", 1)
	for xml, want := range map[string]config.StepTraits{
		long: {StartTimeout: 90 * time.Second, StopTimeout: 2 * time.Minute, CheckTimeout: 40 * time.Second, CheckInterval: 1500 * time.Millisecond, Storage: true},
		`<?xml version="1.0" encoding="ISO-8859-1"?><resource-agent>` + "\xe9" + `<parameters><parameter name="device"/></parameters></resource-agent>`: {
			StartTimeout: defaultTimeout, StopTimeout: defaultTimeout, CheckTimeout: defaultTimeout, CheckInterval: defaultInterval, Storage: true,
		},
	} {
		if got, found := install(t, "Sample", prints(xml), "").Describe(t.Context()); got != want || found != nil {
			t.Errorf("got %+v and %v, want %+v", got, found, want)
		}
	}
}

func TestOnlyKnownAgentsAreFreeOfStorage(t *testing.T) {
	for name, want := range map[string]bool{
		"heartbeat:Filesystem": true, "heartbeat:LVM-activate": true, "heartbeat:VirtualDomain": true, "heartbeat:New": true,
		"mine:nginx": true, "heartbeat:nginx": false, "heartbeat:Route": false, "heartbeat:Dummy": false,
	} {
		provider, kind, _ := strings.Cut(name, ":")
		if got := usesStorage(config.Agent{Provider: provider, Type: kind}); got != want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestBadMetadataRefusesTheStep(t *testing.T) {
	for script, want := range map[string]string{
		"true":                      "holds no XML",
		"echo '<resource-agent>'":   "unexpected EOF",
		"echo '<html/>'":            "resource-agent",
		"echo no perl >&2; exit 5":  `exit 5 (something is not installed): "no perl"`,
		"head -c 2000000 /dev/zero": "larger than 1 MiB",
		prints(strings.Replace(sampleXML, "2m", "9999999999h", 1)):                              `"9999999999h" is not a time`,
		prints(strings.Replace(sampleXML, "<actions>", `<actions><action name="promote"/>`, 1)): "has roles",
	} {
		_, found := install(t, "Sample", script, "").Describe(t.Context())
		wantFinding(t, found, resource.Finding{Part: "ocf", Text: want})
	}
}

func TestMissingAgentNamesTheNearest(t *testing.T) {
	a := install(t, "Filesystem", "", "")
	a.step.Agent.Type = "filesytem"
	_, found := a.Describe(t.Context())
	wantFinding(t, found, resource.Finding{Part: "ocf", Text: "did you mean heartbeat:Filesystem?"})
	t.Setenv("OCF_ROOT", t.TempDir())
	_, found = a.Describe(t.Context())
	wantFinding(t, found, resource.Finding{Part: "ocf", Text: "install the package resource-agents"})
}

func TestParametersAreChecked(t *testing.T) {
	type params = map[string]string
	a := install(t, "Sample", prints(sampleXML), "")
	for _, c := range []struct {
		params params
		want   resource.Finding
	}{
		{params{checkLevel: "10"}, resource.Finding{Part: "params", Text: `needs the parameter "device"`}},
		{params{"devcie": "x"}, resource.Finding{Part: "params.devcie", Text: `did you mean "device"?`}},
		{params{"device": ""}, resource.Finding{Part: "params.device", Text: "needs a value"}},
		{params{"device": "x", "password=hunter2": ""}, resource.Finding{Part: "params.password=hunter2", Text: `did you mean "password"?`}},
		{params{"device": "x", "CRM_meta_clone_max": "2"}, resource.Finding{Part: "params.CRM_meta_clone_max", Text: "no parameter"}},
		{params{"device": "x", "odd-name": "1"}, resource.Finding{Part: "params.odd-name", Text: "cannot reach"}},
		{params{"device": "x", "password": "hunter2\x00"}, resource.Finding{Part: "params.password", Text: "NUL"}},
		{params{"device": strings.Repeat("x", maxValue+1)}, resource.Finding{Part: "params.device", Text: "64 KiB"}},
		{params{"device": "x", "fast": "Yes"}, resource.Finding{Part: "params.fast", Text: "fast: true", Warning: true}},
	} {
		a.step.Params = c.params
		_, found := a.Describe(t.Context())
		wantFinding(t, found, c.want)
	}
}

func TestAgentGetsItsEnvironment(t *testing.T) {
	a := install(t, "Sample", "", `{ echo "args=$*"; env; } >"$HA_RSCTMP/seen"`)
	a.step.Params["password"], a.step.Traits.CheckInterval = `a b "$(c)"`, 20*time.Second
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	defer cancel()
	saw := func(want ...string) (lines []string) {
		t.Helper()
		text, _ := os.ReadFile(filepath.Join(a.stateDir(), "seen"))
		lines = strings.Split(string(text), "\n")
		for _, line := range want {
			if !slices.Contains(lines, line) {
				t.Errorf("the agent did not see %s", line)
			}
		}
		return lines
	}
	if err := a.Start(ctx); err != nil {
		t.Fatal(err)
	}
	var timeout int
	for _, line := range saw("args=start", `OCF_RESKEY_password=a b "$(c)"`, "OCF_RESOURCE_INSTANCE=my__web_disk", "OCF_RESOURCE_TYPE=Sample", "OCF_RA_VERSION_MINOR=1") {
		_, _ = fmt.Sscanf(line, "OCF_RESKEY_CRM_meta_timeout=%d", &timeout)
	}
	if timeout < 3_000_000 || timeout > 3_600_000 {
		t.Errorf("an hour was given as %d", timeout)
	}
	a.Probe(ctx)
	saw("args=monitor", "OCF_RESKEY_CRM_meta_interval=0")
	a.Check(ctx)
	saw("args=monitor", "OCF_RESKEY_CRM_meta_interval=20000")
}

func TestExitCodes(t *testing.T) {
	for script, want := range map[string]resource.State{
		"exit 0": resource.Running, "exit 190": resource.Running, "exit 7": resource.Stopped,
		"exit 1": resource.Failed, "exit 5": resource.Failed, "exit 8": resource.Failed, "exit 191": resource.Failed, "kill -9 $$": resource.Failed,
	} {
		a, ok := install(t, "Sample", "", script), script == "exit 0"
		for _, got := range []resource.Status{a.Probe(t.Context()), a.Check(t.Context())} {
			if got.State != want || (got.Reason == "") != ok {
				t.Errorf("%s: got %+v, want state %d", script, got, want)
			}
		}
		if started, stopped := a.Start(t.Context()), a.Stop(t.Context()); (started == nil) != ok || (stopped == nil) != ok {
			t.Errorf("%s: the start gave %v, and the stop %v", script, started, stopped)
		}
	}
}

func TestFailureQuotesTheAgentWithoutSecrets(t *testing.T) {
	for script, want := range map[string]string{
		`echo ocf-exit-reason:first >&2; echo "ocf-exit-reason:$OCF_RESKEY_password is refused" >&2; echo bye; exit 6`: `start: exit 6 (the parameters are wrong): "*** is refused"`,
		`echo one; echo "login -p$OCF_RESKEY_password"; exit 42`:                                                       `start: exit 42: "login -p***"`,
	} {
		a := install(t, "Sample", "", script)
		a.step.Params["password"] = "hunter2"
		if err := a.Start(t.Context()); err == nil || err.Error() != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestHungAgentTimesOut(t *testing.T) {
	a := install(t, "Sample", "sleep 600", "sleep 600")
	soon := func() context.Context {
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		t.Cleanup(cancel)
		return ctx
	}
	if err := a.Stop(soon()); err == nil || !strings.Contains(err.Error(), "stop: ") || strings.Contains(err.Error(), "cancelled") {
		t.Errorf("the stop gave %v", err)
	}
	if got := a.Probe(soon()); got.State != resource.Failed {
		t.Errorf("the probe gave %+v", got)
	}
	if _, found := a.Describe(soon()); len(found) != 1 || found[0].Warning {
		t.Errorf("the metadata gave %+v", found)
	}
}

func TestStopNeedsNoStateFolder(t *testing.T) {
	a := install(t, "Sample", "exit 1", "")
	a.host.StateDir = "/dev/null/steps"
	if started, stopped := a.Start(t.Context()), a.Stop(t.Context()); started == nil || stopped != nil {
		t.Errorf("the start gave %v, and the stop %v", started, stopped)
	}
}

func TestValidationOnlyWarns(t *testing.T) {
	a := install(t, "Dummy", prints(sampleXML), `touch "$HA_RSCTMP/x" && echo "ocf-exit-reason:no disk" >&2; exit 5`)
	wantFinding(t, a.Preflight(t.Context()), resource.Finding{Text: `validate-all: exit 5 (something is not installed): "no disk"`, Warning: true})
	if _, err := os.Stat(a.host.StateDir); err == nil {
		t.Error("it made a folder in run_dir")
	}
}

func TestPreflightNamesThePrivilege(t *testing.T) {
	for _, c := range []struct {
		agent, uid, capabilities string
		want                     resource.Finding
	}{
		{"Filesystem", "999", "0", resource.Finding{Part: "user", Text: "needs CAP_SYS_ADMIN to manage disks and mounts, and would run as user 999"}},
		{"Filesystem", "0", "3000", resource.Finding{Part: "user", Text: "CapabilityBoundingSet"}},
		{"Route", "999", "0", resource.Finding{Part: "user", Text: "CAP_NET_ADMIN"}},
		{"nginx", "999", "0", resource.Finding{Part: "user", Text: "most agents need root", Warning: true}},
		{"IPaddr2", "0", "3000", resource.Finding{Text: "vip.addresses", Warning: true}},
	} {
		a, status := install(t, c.agent, prints(sampleXML), ""), filepath.Join(t.TempDir(), "status")
		if err := os.WriteFile(status, fmt.Appendf(nil, "Name:\tsh\nUid:\t5\t%s\t5\t5\nCapEff:\t%016s\n", c.uid, c.capabilities), 0o644); err != nil {
			t.Fatal(err)
		}
		run := a.host.Run
		a.host.Run = func(ctx context.Context, spec hooks.Spec) hooks.Result {
			spec.Command.Shell = strings.ReplaceAll(spec.Command.Shell, "/proc/self/status", status)
			return run(ctx, spec)
		}
		wantFinding(t, a.Preflight(t.Context()), c.want)
	}
}
