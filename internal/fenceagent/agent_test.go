package fenceagent

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/internal/config"
	"baton/internal/sys/proc"
)

const testMetadata = `<?xml version="1.0" encoding="ISO-8859-1"?>
<resource-agent name="fence_test"><parameters>
<parameter name="action" required="1"><content type="string" default="reboot"/></parameter>
<parameter name="plug" required="1" obsoletes="port"/><parameter name="port" required="1" deprecated="1"/>
<parameter name="username" required="1"><content type="string" default="root"/></parameter>
<parameter name="password"/>
<parameter name="ssl"><content type="boolean" default="1"/></parameter>
<parameter name="ssl_insecure"><content type="boolean"/></parameter>
<parameter name="version"><content type="boolean"/></parameter>
<parameter name="power_timeout"><content type="second" default="20"/></parameter>
<parameter name="method"><content type="select"><option value="onoff"/><option value="cycle"/></content></parameter>
</parameters><actions><action name="on" automatic="0"/><action name="off"/><action name="status"/></actions></resource-agent>`

// host is a folder with one agent, ./fence_test, which leaves its input in a file and then runs a script.
type host struct {
	t   *testing.T
	dir string
}

func newHost(t *testing.T, script string) host {
	h := host{t, t.TempDir()}
	h.write("metadata", testMetadata)
	h.write("fence_test", "#!/bin/sh\ninput=$(cat)\n[ \"$input\" = action=metadata ] && exec cat metadata\nprintf '%s\\n' \"$input\" >input\n"+script+"\n")
	return h
}

func (h host) write(name, text string) {
	h.t.Helper()
	// A child of another test must not inherit a script that is open for writing, which could then not be run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	if err := os.WriteFile(filepath.Join(h.dir, name), []byte(text), 0o700); err != nil {
		h.t.Fatal(err)
	}
}

func (h host) read(name string) string {
	text, _ := os.ReadFile(filepath.Join(h.dir, name))
	return string(text)
}

// load has the agent on line 5, and these lines after it.
func (h host) load(lines ...string) config.Config {
	h.t.Helper()
	h.write("baton.yaml", "service: db\nnode: a\netcd.endpoints: 127.0.0.1\nfence.agents:\n- agent: ./fence_test\n  "+strings.Join(lines, "\n  "))
	cfg, err := config.Load(config.Sources{File: filepath.Join(h.dir, "baton.yaml")})
	if err != nil {
		h.t.Fatal(err)
	}
	return cfg
}

const twoNodes = "nodes: {a: {plug: 1}, b: {plug: 2}}"

func (h host) off(cfg config.Config) (log string, err error) {
	var logged bytes.Buffer
	err = powerOff(h.t.Context(), cfg.Fence.Agents[0], "b", h.dir, slog.New(slog.NewTextHandler(&logged, nil)))
	return logged.String(), err
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain for " + what)
		}
	}
}

func (h host) awaitEnd(pidFile string) {
	h.t.Helper()
	pid, err := strconv.Atoi(strings.TrimSpace(h.read(pidFile)))
	if err != nil {
		h.t.Fatal(err)
	}
	eventually(h.t, "the process to end", func() bool { p, err := proc.Read(pid); return err != nil || p.Dead })
}

func TestInput(t *testing.T) {
	t.Parallel()
	h := newHost(t, `echo "$#" >arguments; env >environment`)
	cfg := h.load("params: {port: 9, ssl: no, ssl_insecure: false, username: '$(id) x'}", "secrets: {password: common}",
		"nodes: {a: {ssl_insecure: yes}, b: {plug: '2,3', secrets: {password: own}}}")
	for file, line := range map[string]string{
		"hunter2": "hunter2", "\uFEFFhunter2\r\n": "hunter2", "hunter2 \n": `"hunter2 "`, `"hunter2"`: `""hunter2""`,
	} {
		h.write("own", file)
		if _, err := h.off(cfg); err != nil {
			t.Fatal(err)
		}
		if got, want := h.read("input"), "password="+line+"\nplug=2,3\nssl=0\nusername=$(id) x\naction=off\n"; got != want {
			t.Errorf("the input is %q, want %q", got, want)
		}
	}
	if h.read("arguments") != "0\n" || strings.Contains(h.read("environment"), "hunter2") {
		t.Errorf("%s arguments, and the environment:\n%s", h.read("arguments"), h.read("environment"))
	}
	h.write("common", "other")
	if _, err := Ask(t.Context(), cfg.Fence.Agents[0], "a", h.dir); err != nil {
		t.Fatal(err)
	}
	if got, want := h.read("input"), "password=other\nport=9\nssl=0\nssl_insecure=1\nusername=$(id) x\naction=status\n"; got != want {
		t.Errorf("the input is %q, want %q", got, want)
	}
}

func TestWrongSettingsNameTheirLineAndRunNothing(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		lines []string
		line  int
		cause string
	}{
		{[]string{twoNodes, "params:", "  ssl: true", "  usernme: x"}, 9, `unknown parameter "usernme"; did you mean username?`},
		{[]string{twoNodes, "secrets: {pasword: file}"}, 7, "did you mean password?"},
		{[]string{"nodes:", "  a: {plug: 1}", "  b:", "    plgu: 2"}, 9, "did you mean plug?"},
		{[]string{"nodes:", "  a: {plug: 1}", "  b:"}, 8, "node b lacks the parameter plug"},
		{[]string{"nodes:", "  a: {plug: 1}", "  b: {port: 1}"}, 8, "nodes a and b have the same parameters"},
		{[]string{"nodes: {a: {plug: 1}, b: {plug: 2, port: 3}}"}, 6, "plug is given twice"},
		{[]string{twoNodes, "params: {action: reboot}"}, 7, "baton's to say"},
		{[]string{twoNodes, "params: {version: true}"}, 7, "baton's to say"},
		{[]string{twoNodes, "params: {ssl: maybe}"}, 7, "write true or false"},
		{[]string{twoNodes, "params: {power_timeout: 30s}"}, 7, "whole number"},
		{[]string{twoNodes, "params: {method: off}"}, 7, "one of onoff, cycle"},
	} {
		h := newHost(t, "")
		cfg := h.load(c.lines...)
		if f := Check(t.Context(), cfg); len(f.All()) != 1 || len(f.Wrong) != 1 || f.Wrong[0].Origin.Line != c.line || !strings.Contains(f.Wrong[0].Cause, c.cause) {
			t.Errorf("%q: got %v, want line %d and %q", c.lines, f.All(), c.line, c.cause)
		}
		if _, err := h.off(cfg); err == nil || h.read("input") != "" {
			t.Errorf("%q: the fence gave %v, and the agent read %q", c.lines, err, h.read("input"))
		}
	}
}

func TestAgentsThatCannotBeUsed(t *testing.T) {
	t.Parallel()
	edited := func(old, with string) string { return strings.Replace(testMetadata, old, with, 1) }
	for _, c := range []struct {
		metadata, cause string
		wrong           bool
	}{
		{edited(`<action name="off"/>`, ""), "it has no off action", true},
		{edited(`automatic="0"`, `automatic="1"`), "leaves the host running", true},
		{edited("fence_test", "fence_heuristics_ping"), "it only pings", true},
		{"", "printed no metadata", false},
		{testMetadata[:200], "cannot be read", false},
		{"<html/>", "is it a fence agent?", false},
		{testMetadata + strings.Repeat("\n", maxOutput), "limit of 256 KiB", false},
	} {
		h := newHost(t, "")
		h.write("metadata", c.metadata)
		cfg := h.load(twoNodes)
		if f := Check(t.Context(), cfg); len(f.All()) != 1 || len(f.Wrong) > 0 != c.wrong || !strings.Contains(f.All().Error(), ":5: ") || !strings.Contains(f.All().Error(), c.cause) {
			t.Errorf("got %+v, want %q on line 5", f, c.cause)
		}
		if _, err := h.off(cfg); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("the fence gave %v, want %q", err, c.cause)
		}
	}
}

func TestMetadataIsReadAgainFromANewProgram(t *testing.T) {
	t.Parallel()
	h := newHost(t, "")
	cfg := h.load(twoNodes)
	if _, err := h.off(cfg); err != nil {
		t.Fatal(err)
	}
	h.write("metadata", strings.Replace(testMetadata, `automatic="0"`, `automatic="1"`, 1))
	if _, err := h.off(cfg); err != nil {
		t.Errorf("the same program was asked for its metadata again: %v", err)
	}
	h.write("fence_test", h.read("fence_test")+"# upgraded\n")
	if _, err := h.off(cfg); err == nil {
		t.Error("the new program's metadata was not read")
	}
}

func TestHangingAgentIsGivenUp(t *testing.T) {
	t.Parallel()
	h := newHost(t, "sleep 600")
	if _, err := h.off(h.load(twoNodes, "timeout: 200ms")); err == nil || err.Error() != "timed out after 200ms" {
		t.Errorf("the fence gave %v", err)
	}
	h.write("fence_test", "#!/bin/sh\nsleep 600")
	if _, err := readMetadata(filepath.Join(h.dir, "fence_test"), h.dir, 200*time.Millisecond); err == nil || !strings.Contains(err.Error(), "timed out") {
		t.Errorf("the metadata gave %v", err)
	}
}

func TestAgentLeavesNoProcess(t *testing.T) {
	t.Parallel()
	h := newHost(t, "sleep 600 & echo $! >child")
	if _, err := h.off(h.load(twoNodes)); err != nil {
		t.Fatal(err)
	}
	h.awaitEnd("child")

	h = newHost(t, `setsid sh -c 'echo $$ >child; exec sleep 600' & wait`)
	cfg := h.load(twoNodes)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() { _, _ = Ask(ctx, cfg.Fence.Agents[0], "b", h.dir) }()
	eventually(t, "the child to start", func() bool { return h.read("child") != "" })
	cancel()
	h.awaitEnd("child")
}

func TestDefaultTimeoutOutlastsTheAgentsOwn(t *testing.T) {
	t.Parallel()
	h := newHost(t, "")
	for line, want := range map[string]time.Duration{
		"": time.Minute, "params: {power_timeout: 1}": time.Minute, "params: {power_timeout: 300}": 340 * time.Second, "timeout: 7": 7 * time.Second,
	} {
		if c, err := prepare(t.Context(), h.load(twoNodes, line).Fence.Agents[0], "b", h.dir); err != nil || c.timeout != want {
			t.Errorf("%q: got %+v, %v; want %v", line, c, err, want)
		}
	}
}

func TestPowerState(t *testing.T) {
	t.Parallel()
	for script, want := range map[string]Power{
		"echo Status: ON": On, "echo Status: OFF; exit 2": Off, "echo bad arguments; exit 2": "", "echo Status: OFF; exit 1": "", "kill -9 $$": "",
	} {
		h := newHost(t, script)
		if got, err := Ask(t.Context(), h.load(twoNodes).Fence.Agents[0], "b", h.dir); got != want || (err != nil) != (want == "") {
			t.Errorf("%s: got %q, %v; want %q", script, got, err, want)
		}
	}
}

func TestUnusableSecrets(t *testing.T) {
	t.Parallel()
	h := newHost(t, "")
	for file, text := range map[string]string{"empty": " \n", "lines": "hunter2\nplug=7\n", "return": "hunter2\rplug=7", "wide": "h\x00u\x00", "large": strings.Repeat("x", maxSecretBytes+1)} {
		h.write(file, text)
	}
	for file, cause := range map[string]string{
		"hunter2": "no such file", "empty": "is empty", "lines": "one line", "return": "one line", "wide": "UTF-8", "large": "limit of 4 KiB", ".": "folder",
	} {
		cfg := h.load(twoNodes, "secrets: {password: "+file+"}")
		if f := Check(t.Context(), cfg); len(f.Wrong) > 0 || len(f.NotReady) != 1 || !strings.Contains(f.NotReady.Error(), cause) || strings.Contains(f.NotReady.Error(), "hunter2") {
			t.Errorf("%s: got %+v, want %q", file, f, cause)
		}
		if _, err := h.off(cfg); err == nil || h.read("input") != "" {
			t.Errorf("%s: the fence gave %v, and the agent read %q", file, err, h.read("input"))
		}
	}
}

func TestEchoedSecretsAreHidden(t *testing.T) {
	t.Parallel()
	const secret = `Tr0ub4dor'&é\horse`
	forms := []string{secret, strings.ReplaceAll(secret, "'", `'"'"'`), strconv.QuoteToASCII(secret), url.QueryEscape(secret), "Tr0ub\x1b[0m4dor"}
	for _, user := range []string{"a:", "ab:", "abc:"} {
		forms = append(forms, base64.StdEncoding.EncodeToString([]byte(user+secret)))
	}
	var s scrubber
	s.add(secret)
	s.add("p w")
	for _, form := range append(forms, "p w", "(p w)") {
		if got := s.lines("login with " + form + " failed\n"); len(got) != 1 || got[0] != "login with *** failed" {
			t.Errorf("%s became %q", form, got)
		}
	}

	for name, script := range map[string]string{
		"echoed":         "cat input; grep password input >&2; exit 1",
		"cut by a limit": fmt.Sprintf("head -c %d /dev/zero | tr '\\0' '\\n'; cat password; exit 1", maxOutput-2),
		"cut by death":   "printf Tr0; kill -9 $$",
	} {
		h := newHost(t, script)
		h.write("password", secret)
		for _, given := range []string{"secrets: {password: password}", "params: {password: " + strconv.Quote(secret) + "}"} {
			if log, err := h.off(h.load(twoNodes, given)); err == nil || strings.Contains(log+err.Error(), "Tr0") {
				t.Errorf("%s: got %v, and the log:\n%s", name, err, log)
			}
		}
	}
}
