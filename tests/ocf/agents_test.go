//go:build system

// Package ocf runs Debian's resource agents, unmodified.
package ocf

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"baton/internal/resource/ocf"
	"baton/tests/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

const agents = "/usr/lib/ocf/resource.d"

func newGroup(t *testing.T, opts harness.Options) *harness.Group {
	t.Helper()
	t.Parallel()
	if _, err := os.Stat(agents + "/heartbeat"); err != nil {
		harness.Unavailable(t, fmt.Errorf("%w: install the package resource-agents", err))
	}
	opts.Manual = true
	return harness.New(t, opts)
}

type params = map[string]string

func step(agent string, p params) harness.Settings {
	return harness.Settings{"ocf": "heartbeat:" + agent, "params": p}
}

// The agents run on a host of the lab, since some are written to call a cloud.
func TestSystemEveryAgentsMetadataIsRead(t *testing.T) {
	g := newGroup(t, harness.Options{Nodes: harness.None, EtcdMembers: harness.None})
	var roles []string
	installed := ocf.Installed()
	for _, agent := range installed {
		cmd := exec.Command(filepath.Join(agents, agent.Provider, agent.Type), "meta-data")
		cmd.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "OCF_ROOT=/usr/lib/ocf", "OCF_RA_VERSION_MAJOR=1", "OCF_RESOURCE_INSTANCE=test"}
		result := g.Exec(g.Operator, cmd)
		m, err := ocf.ParseMetadata([]byte(result.Stdout))
		if result.Code != 0 || err != nil {
			t.Errorf("%s: exit %d, %v: %s", agent, result.Code, err, result.Stderr)
		}
		if listed := strings.Count(result.Stdout, "<parameter "); len(m.Params) != listed {
			t.Errorf("%s: read %d of %d parameters", agent, len(m.Params), listed)
		}
		if m.Roles && agent.Provider == "heartbeat" {
			roles = append(roles, agent.Type)
		}
	}
	t.Logf("%d agents; with roles: %v", len(installed), roles)
	if len(installed) < 100 || !slices.Contains(roles, "pgsql") || slices.Contains(roles, "Filesystem") {
		t.Error("these are not Debian's agents")
	}
}

func TestSystemCheckNamesTheLine(t *testing.T) {
	n := newGroup(t, harness.Options{Nodes: 1, EtcdMembers: harness.None}).Nodes[0]
	const head = "service: web\nrun_dir: run\netcd: {endpoints: [192.0.2.1:2379]}\nstack:\n"
	for _, c := range []struct {
		stack string
		code  int
		says  []string
	}{
		{"- ocf: heartbeat:Filesytem", 2, []string{"baton.yaml:5:", "did you mean heartbeat:Filesystem?"}},
		{"- ocf: heartbeat:symlink\n  params:\n    link: /a\n    traget: /b", 2, []string{"baton.yaml:8:", `did you mean "target"?`}},
		{"- ocf: heartbeat:Dummy\n- ocf: heartbeat:symlink", 2, []string{"baton.yaml:6:", `needs the parameter "link"`}},
		{"- ocf: heartbeat:pgsql", 2, []string{"baton.yaml:5:", "has roles"}},
		{"- ocf: heartbeat:Route\n  user: nobody\n  params: {destination: 203.0.113.0/24, device: eth0}", 2, []string{"baton.yaml:6:", "needs CAP_NET_ADMIN"}},
		{"- ocf: heartbeat:Route\n  params: {destination: 203.0.113.0/24, device: eth9}", 0, []string{"Network device eth9 appears not to be available"}},
	} {
		if err := os.WriteFile(n.ConfigFile, []byte(head+c.stack+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
		result := n.Run("check")
		if result.Code != c.code || slices.ContainsFunc(c.says, func(text string) bool { return !strings.Contains(result.Stdout+result.Stderr, text) }) {
			t.Errorf("%s\nwant exit status %d and %q; got %s", c.stack, c.code, c.says, result)
		}
	}
}

const nginxConfig = `pid /run/nginx.pid;
error_log /var/log/nginx/error.log;
events {}
http {
	access_log off;
	server {
		listen 80;
		return 200;
	}
}
`

func TestSystemAgentsMoveWithTheService(t *testing.T) {
	g := newGroup(t, harness.Options{Nodes: 2})
	a, b := g.Node("a"), g.Node("b")
	for _, n := range g.Nodes {
		g.Must(os.WriteFile(n.Path("nginx.conf"), []byte(nginxConfig), 0o644))
		unprivileged := step("Delay", params{"startdelay": "0", "stopdelay": "0", "mondelay": "0"})
		unprivileged["user"] = "nobody"
		n.Set(harness.Settings{"stack": []harness.Settings{
			unprivileged,
			step("symlink", params{"link": "/srv/current", "target": n.Dir}),
			step("Route", params{"destination": "203.0.113.0/24", "device": "eth0"}),
			step("IPaddr2", params{"ip": "192.0.2.150", "nic": "eth0", "arp_count": "1"}),
			step("anything", params{"binfile": "/usr/bin/tail", "cmdline_options": "-f /dev/null"}),
			step("nginx", params{"configfile": n.Path("nginx.conf")}),
		}})
	}
	// running goes by the host, and not by what baton or the agents report.
	running := func(n *harness.Node) (found []string) {
		shows := func(text string, ip ...string) bool {
			return strings.Contains(g.Exec(n.Host, exec.Command("ip", ip...)).Stdout, text)
		}
		_, linkErr := os.Lstat(n.Inside("/srv/current"))
		marks := g.Exec(n.Host, exec.Command("find", n.RunDir, "-name", "Delay_*", "-user", "nobody")).Stdout
		for agent, runs := range map[string]bool{
			"Delay": marks != "", "symlink": linkErr == nil, "Route": shows("203.0.113.0/24", "route"), "IPaddr2": shows("192.0.2.150/", "address"),
			"anything": len(n.PIDs("tail")) > 0, "nginx": len(n.PIDs("nginx")) > 0,
		} {
			if runs {
				found = append(found, agent)
			}
		}
		return found
	}
	want := func(n *harness.Node, count int) {
		t.Helper()
		if got := running(n); len(got) != count {
			t.Fatalf("%s runs %v, want %d agents", n, got, count)
		}
	}
	// IPaddr2 looks for its interface in /sys, and nginx writes below /var.
	const setUp = "mount -t sysfs sys /sys; mount -t tmpfs nginx /var/lib/nginx; mount -t tmpfs log /var/log; mkdir /var/log/nginx"
	a.StartApart(setUp)
	g.WaitActive(a)
	b.StartApart(setUp)
	g.WaitSteady()
	want(a, 6)
	want(b, 0)

	g.MustRun("switchover", "--to", "b")
	g.WaitSteady()
	want(a, 0)
	want(b, 6)

	// The agent's own check, every 10 s, finds this.
	b.Kill("tail")
	g.Wait("b to restart the step, and the one below it", func() bool { return len(running(b)) == 6 })
	want(a, 0)
}

func TestSystemFailedStartQuotesTheAgent(t *testing.T) {
	g := newGroup(t, harness.Options{Nodes: 1})
	a := g.Nodes[0]
	a.Set(harness.Settings{"stack": []harness.Settings{
		step("symlink", params{"link": a.Path("link"), "target": a.Dir}),
		step("Route", params{"destination": "203.0.113.0/24", "device": "eth0", "source": "192.0.2.151"}),
	}})
	a.Start()
	g.WaitStatus("the agent's reason", func(s harness.Status) bool {
		return strings.Contains(string(s.Raw), "Source address 192.0.2.151 appears not to be available")
	})
	g.Wait("the step above it to stop", func() bool { _, err := os.Lstat(a.Path("link")); return err != nil })
}

const talkativeAgent = `[ $1 != meta-data ] || exec echo '<resource-agent><parameters><parameter name="password"/></parameters></resource-agent>'
echo "$1 with $OCF_RESKEY_password"
case $1 in stop) exit 0;; monitor) exit 7;; esac
echo "ocf-exit-reason:$OCF_RESKEY_password is refused" >&2
exit 1`

func TestSystemSecretParameterIsNeverShown(t *testing.T) {
	g := newGroup(t, harness.Options{Nodes: 1})
	a := g.Nodes[0]
	g.Must(os.MkdirAll(a.Path("resource.d/mine"), 0o755))
	a.Script("resource.d/mine/Talkative", talkativeAgent)
	a.Env = []string{"OCF_ROOT=" + a.Dir}
	a.Set(harness.Settings{"stack": []harness.Settings{{"ocf": "mine:Talkative", "params": params{"password": "hunter2"}}}})
	a.Start()
	status := g.WaitStatus("the agent's reason", func(s harness.Status) bool { return strings.Contains(string(s.Raw), "*** is refused") })
	g.WaitLog(a, "stop with ***")
	for _, text := range []string{status.String(), a.Log(), g.MustRun("history"), a.Run("check", "--print").String()} {
		if strings.Contains(text, "hunter2") {
			t.Errorf("the password shows in:\n%s", text)
		}
	}
}
