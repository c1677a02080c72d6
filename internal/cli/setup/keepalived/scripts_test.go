package keepalived

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"baton/hooks"
)

// run runs a command of a loaded file, as whoever runs the tests.
func run(t *testing.T, command hooks.Command, env ...string) (ok bool) {
	t.Helper()
	command.User = ""
	return hooks.Run(t.Context(), hooks.Spec{Command: command, Dir: t.TempDir(), Env: append(os.Environ(), env...)}).OK()
}

// recorder returns the start of a command that appends its arguments to a file and fails, and what reads that file.
func recorder(t *testing.T) (command string, calls func() string) {
	dir := t.TempDir()
	script, log := filepath.Join(dir, "record"), filepath.Join(dir, "log")
	if err := os.WriteFile(script, []byte(`echo "$(printf '[%s]' "$@")" >>`+log+"; exit 1"), 0o600); err != nil {
		t.Fatal(err)
	}
	return "/bin/sh " + script, func() string {
		data, _ := os.ReadFile(log)
		_ = os.Remove(log)
		return string(data)
	}
}

// The arguments are those that keepalived 2.2.7 passes for this text.
const (
	awkward     = `'b c' \"it's\" f\\ g $(false) ; * ~ a: # {x} || é`
	awkwardArgs = `[b c][it's][f g][$(false)][;][*][~][a:][#][{x}][||][é]`
)

func TestAChecksTextStaysText(t *testing.T) {
	t.Parallel()
	record, calls := recorder(t)
	for direction, fit := range map[string]bool{"": false, "reverse": true} {
		im := translate(t, webWith("track_script { s "+direction+" }", `vrrp_script s { timeout 60 script "`+record+" "+awkward+`" }`))
		if ok, got := run(t, load(t, im.Services[0]).Health.Active.Command), calls(); ok != fit || got != awkwardArgs+"\n" {
			t.Errorf("%q: passed is %v, with %q", direction, ok, got)
		}
	}
}

func TestNotifyScriptsGetKeepalivedsArguments(t *testing.T) {
	t.Parallel()
	record, calls := recorder(t)
	text := webWith(`notify "RECORD any"
		notify_master "RECORD `+awkward+`"
		notify_fault "RECORD fault"
		priority 120`, `vrrp_sync_group "my group" { group { web } notify "RECORD"
		notify_stop "RECORD stop" }`)
	hook := load(t, translate(t, strings.ReplaceAll(text, "RECORD", record)).Services[0]).Hooks.Notify
	for state, want := range map[string]string{
		"active":  awkwardArgs + "\n[any][INSTANCE][web][MASTER][120]\n[GROUP][my group][MASTER][0]\n",
		"standby": "[any][INSTANCE][web][BACKUP][120]\n[GROUP][my group][BACKUP][0]\n",
		"unfit":   "[fault]\n[any][INSTANCE][web][FAULT][120]\n[GROUP][my group][FAULT][0]\n",
		"stopped": "[any][INSTANCE][web][STOP][120]\n[stop]\n[GROUP][my group][STOP][0]\n",
	} {
		if ok, got := run(t, hook, "BATON_STATE="+state), calls(); !ok || got != want {
			t.Errorf("%s: succeeded is %v, with\n%s", state, ok, got)
		}
	}
}

func TestANotifyScriptThatHangsHoldsNothingUp(t *testing.T) {
	t.Parallel()
	record, calls := recorder(t)
	alive := filepath.Join(t.TempDir(), "alive")
	if err := os.WriteFile(alive, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	text := webWith(`notify_master "/bin/sh -c 'while [ -e `+alive+` ]; do sleep 0.2; done'"`+"\nnotify \""+record+`"`, "")
	hook := load(t, translate(t, text).Services[0]).Hooks.Notify
	if ok, got := run(t, hook, "BATON_STATE=active"), calls(); !ok || got != "[INSTANCE][web][MASTER][100]\n" {
		t.Errorf("succeeded is %v, with %q", ok, got)
	}
}

func TestATrackedFile(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "a b")
	command := load(t, translate(t, webWith("track_file { f weight 0 }", `track_file f { file "`+file+`" }`)).Services[0]).Health.Active.Command
	if !run(t, command) {
		t.Error("a missing file must count as 0")
	}
	for text, fit := range map[string]bool{"0\n": true, " 0": true, "": true, "1": false, "-1\n": false} {
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil || run(t, command) != fit {
			t.Errorf("with %q, want fit to be %v: %v", text, fit, err)
		}
	}
}
