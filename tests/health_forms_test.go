//go:build long || system

package tests

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"baton/internal/record"
	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// serverScript writes a server for the node to run. Its name is unique, since all labs share their processes.
func serverScript(n *harness.Node) (name string) {
	name = "srv-" + rand.Text()[:8]
	n.Script(name, "mkdir -p pids; echo $$ >pids/server; [ -p idle ] || mkfifo idle; read _ <>idle")
	return name
}

// startServer returns once the server has written its pidfile.
func startServer(g *harness.Group, n *harness.Node, name string) *lab.Process {
	_ = os.Remove(n.Path("pids/server"))
	cmd := exec.Command(n.Path(name))
	cmd.Dir = n.Dir
	server := g.Background(n.Host, cmd, n.Path("server.log"))
	g.Wait("the pidfile", func() bool { return nodeFile(n, "pids/server") != "" })
	return server
}

func TestProcessEndMovesTheRoleWithNoCheckOrDeadman(t *testing.T) {
	t.Parallel()
	for form, check := range map[string]func(name string) harness.Settings{
		"pidfile": func(string) harness.Settings { return harness.Settings{"pidfile": "pids/server"} },
		"process": func(name string) harness.Settings { return harness.Settings{"process": name} },
		"all": func(name string) harness.Settings {
			return harness.Settings{"all": []harness.Settings{{"process": name}, {"ping": "127.0.0.1"}, {"run": "echo >>checks"}}}
		},
	} {
		t.Run(form, func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Nodes: 2, Manual: true, NoHooks: true, NoHealthCheck: true})
			a, b := g.Node("a"), g.Node("b")
			servers := map[*harness.Node]*lab.Process{}
			for _, n := range g.Nodes {
				name := serverScript(n)
				servers[n] = startServer(g, n, name)
				n.Set(harness.Settings{"health.active": check(name), "health.interval": "1h", "health.deadman": "2h"})
				if form == "process" {
					n.Set(harness.Settings{"when_all_unfit": "keep"})
				}
			}
			g.StartWithActive(a)
			g.WaitStandby(b)
			a.Set(harness.Settings{"log.level": "debug"})
			hangUp(g, a, reloadDone) // the watch outlives it

			g.Must(servers[a].Signal(syscall.SIGKILL))
			g.WaitActive(b)
			waitStatusMentions(g, "has ended", true)
			waitVerdicts(g, a, record.Unfit, record.Unfit) // or b would cluster with a dead standby
			wantOneMove(t, g, a, b)
		})
	}
}

func TestProcessThatHooksReplaceKeepsItsRole(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, NoHealthCheck: true})
	a := g.Node("a")
	name := serverScript(a)
	startServer(g, a, name)
	start := fmt.Sprintf("rm pids/server; ./%s >/dev/null 2>&1 & until [ -s pids/server ]; do sleep 0.05; done", name)
	a.SetHook(harness.BecomeActive, "kill $(cat pids/server); sleep 0.5; "+start)
	a.SetHook(harness.Restart, start)
	a.Set(harness.Settings{"health.active.pidfile": "pids/server", "health.deadman": "1h", "hooks.restart": a.HookCommand(harness.Restart)})
	g.StartWithActive(a)
	if ran := g.Hooks().Of(harness.BecomeActive, harness.BecomeStandby, harness.Restart); len(ran) != 1 {
		t.Fatalf("the promotion's own restart counted as a crash: %v", ran.Names())
	}

	// An end counts at once only after a pass that follows the hook. A changed check that has answered has given one.
	a.Set(harness.Settings{"health.active": harness.Settings{"all": []harness.Settings{{"pidfile": "pids/server"}, {"run": "echo >>passes"}}}})
	hangUp(g, a, reloadDone)
	g.Wait("two passes", func() bool { return len(nodeFile(a, "passes")) >= 2 })
	term := g.Status().Term
	a.Kill(name)
	g.WaitHook(a, harness.Restart, 1)
	waitVerdicts(g, a, record.Fit, record.Fit)
	if now := g.Status(); now.Term != term || now.Active != a.Name {
		t.Errorf("the restart cost term %d: %s", term, now)
	}
}

func TestPidfileOnAHungDisk(t *testing.T) {
	t.Parallel()
	harness.NeedHungFolders(t)
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, NoHealthCheck: true, Settings: harness.Settings{"health.active.pidfile": "pids/server", "health.deadman": "4s"}})
	a := g.Node("a")
	startServer(g, a, serverScript(a))
	g.StartWithActive(a)
	release := g.Hang(a.Path("pids"))
	waitVerdicts(g, a, record.NotResponding, record.NotResponding)
	waitStatusMentions(g, "a file system does not answer", true)
	release()
	waitVerdicts(g, a, record.Fit, record.Fit)
}

func TestPingMovesTheRoleOffALinkThatStopsForwarding(t *testing.T) {
	t.Parallel()
	// The range lets nobody, or root, open the socket that needs no privilege.
	for name, groups := range map[string]string{"IPv4 raw": "1 0", "IPv6 raw": "1 0", "IPv4 unprivileged": "0 0", "IPv6 unprivileged": "0 0"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const warning = "nothing watches " + lab.ServiceLink
			g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Management: true, NoHealthCheck: true})
			gateway := g.AddHost("gateway")
			target := gateway.IP4
			if name[:4] == "IPv6" {
				target = gateway.IP6
			}
			waitStatusMentions(g, warning, true)
			waitStatusMentions(g, "{ping: GATEWAY}", true)
			for _, n := range g.Nodes {
				g.Must(n.Host.NS.Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/ping_group_range", []byte(groups), 0) }))
				n.Set(harness.Settings{"health.active.ping": target.String(), "health.deadman": "4s"})
				hangUp(g, n, reloadDone)
			}
			waitStatusMentions(g, warning, false)
			client, err := gateway.StartClient(g.Addresses[0], 10*time.Millisecond)
			g.Must(err)
			defer client.Stop()
			g.WaitAnswer(client, a)

			g.Block(lab.Between(a.Host, gateway)...) // the carrier, etcd and the heartbeats stay
			g.WaitActive(b)
			g.WaitAnswer(client, b)
			waitStatusMentions(g, "ping "+target.String()+": no reply", true)
			g.Unblock()
			g.WaitStandby(a)
			wantOneMove(t, g, a, b)
		})
	}
}
