package setup

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// stage is a host for install.sh: a folder stands for its root, and scripts for its programs.
type stage struct {
	t    *testing.T
	root string
}

func newStage(t *testing.T) stage {
	s := stage{t, t.TempDir()}
	for name, text := range map[string]string{
		"id": "echo 0", "baton": "true", "runuser": "echo f",
		"install": `case $1 in -d) mkdir -p "$8" ;; *) mkdir -p "${9%/*}" && cp "$8" "$9" ;; esac`,
		"systemctl": `case $* in
			"is-active baton") echo inactive ;;
			show*) echo 0; cat "$ROOT/servers" ;;
			*) echo "$*" ;;
			esac`,
	} {
		s.put("bin/"+name, "#!/bin/sh\n"+text+"\n")
	}
	s.put("servers", "")
	return s
}

func (s stage) put(name, text string) {
	s.t.Helper()
	if err := create(s.root, File{Name: name, Text: text}); err != nil {
		s.t.Fatal(err)
	}
}

// prepare returns a host's script, with its paths turned to the stage.
func (s stage) prepare(r Request, host string) string {
	s.t.Helper()
	_, dir := written(s.t, r)
	script := filepath.Join(dir, host, installScript)
	text := tree(s.t, dir)[host+"/"+installScript]
	text = strings.NewReplacer("/etc/", s.root+"/etc/", "/var/run/", s.root+"/run/", "/run/", s.root+"/run/").Replace(text)
	if err := os.WriteFile(script, []byte(text), 0o700); err != nil {
		s.t.Fatal(err)
	}
	return script
}

// run returns the output, which has the calls of systemctl.
func (s stage) run(script string, succeeds bool) string {
	s.t.Helper()
	cmd := exec.CommandContext(s.t.Context(), "sh", script)
	cmd.Env = []string{"PATH=" + s.root + "/bin:" + os.Getenv("PATH"), "ROOT=" + s.root}
	out, err := cmd.CombinedOutput()
	if (err == nil) != succeeds {
		s.t.Fatalf("install.sh gave %v:\n%s", err, out)
	}
	return string(out)
}

func TestInstallAsksEachServer(t *testing.T) {
	s := newStage(t)
	script := s.prepare(web(func(r *Request) { r.PostgreSQL = true }), "a")
	if err := os.WriteFile(s.root+"/servers", []byte("\n812\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if out := s.run(script, false); strings.Contains(out, "stop postgresql") || !strings.Contains(out, "no socket") {
		t.Errorf("with a server that cannot be asked:\n%s", out)
	}
	s.put("run/postgresql/.s.PGSQL.5432.lock", "")
	t.Chdir(s.root) // a socket's path must be short
	socket, err := new(net.ListenConfig).Listen(t.Context(), "unix", "run/postgresql/.s.PGSQL.5432")
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	holds(t, s.run(script, true), "stop postgresql")
}

func TestInstallLeavesAPausedServiceRunning(t *testing.T) {
	s := newStage(t)
	script := s.prepare(web(func(r *Request) { r.Units = "nginx" }), "a")
	holds(t, s.run(script, true), "stop nginx.service")
	s.put("run/baton/web@a.lock.frozen", "")
	if out := s.run(script, true); strings.Contains(out, "stop nginx") || !strings.Contains(out, "start baton") {
		t.Errorf("during a pause:\n%s", out)
	}
}

func TestInstallRetiresAnotherSetUpsDropIn(t *testing.T) {
	s := newStage(t)
	s.run(s.prepare(web(func(r *Request) { r.PostgreSQL = true }), "a"), true)
	s.run(s.prepare(web(func(*Request) {}), "a"), true)
	left := tree(t, s.root+"/etc/systemd/system/baton.service.d")
	if _, inForce := left["init.conf"]; inForce || len(left) != 1 {
		t.Errorf("want only a kept copy, got %v", left)
	}
}
