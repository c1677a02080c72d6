//go:build system

package examples

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

const redisPassword = "pass word$1"

type redisGroup struct {
	*harness.Group
	t *testing.T
}

// newRedis follows the example's README, and returns with a as the master and one key on every node.
func newRedis(t *testing.T, nodes int) redisGroup {
	t.Helper()
	need(t, "redis-server", "redis-server")
	g := redisGroup{deploy(t, "redis", "redis", harness.Options{Nodes: nodes}), t}
	for _, n := range g.Nodes {
		write(t, n.Path("example/password"), redisPassword+"\n")
		write(t, n.Path("redis.conf"), fmt.Sprintf("repl-diskless-sync-delay 0\ndir %s\nrequirepass %q\nmasterauth %[2]q\ninclude %s\n",
			n.Path("data"), redisPassword, n.Path("example/replication.conf")))
		g.startRedis(n)
	}
	g.Start()
	if result := g.hook(g.Node("a"), "init"); result.Code != 0 {
		t.Fatal(result)
	}
	g.WaitActive(g.Node("a"))
	g.waitInSync()
	g.set("first")
	return g
}

func (g redisGroup) startRedis(n *harness.Node) {
	g.Must(os.MkdirAll(n.Path("data"), 0o755))
	g.Background(n.Host, exec.Command("redis-server", n.Path("redis.conf")), n.Path("redis.log"))
	g.Wait("Redis on "+n.Name, func() bool { return g.ask(n.Host, "ping") == "PONG" })
}

func (g redisGroup) hook(n *harness.Node, action string) harness.Result {
	return g.Exec(n.Host, exec.Command(n.Path("example/redis.sh"), action))
}

func (g redisGroup) position(n *harness.Node) uint64 {
	offset, err := strconv.ParseUint(strings.TrimSpace(g.hook(n, "position").Stdout), 10, 64)
	g.Must(err)
	return offset
}

func (g redisGroup) ask(from *lab.Host, args ...string) string {
	cmd := exec.Command("redis-cli", args...)
	cmd.Env = append(os.Environ(), "REDISCLI_AUTH="+redisPassword)
	result := g.Exec(from, cmd)
	return strings.TrimSpace(result.Stdout + result.Stderr)
}

func (g redisGroup) expect(from *lab.Host, prefix string, args ...string) {
	g.t.Helper()
	if got := g.ask(from, args...); !strings.HasPrefix(got, prefix) {
		g.t.Fatalf("%v from %s: got %q, want %q", args, from.Name, got, prefix)
	}
}

// set writes a key through the floating address, and waits until it is on every host that is on, but for the given ones.
func (g redisGroup) set(key string, but ...*harness.Node) {
	g.t.Helper()
	g.expect(g.Operator, "OK", "-h", g.Addresses[0].String(), "set", key, "kept")
	for _, n := range g.Others(but...) {
		g.Wait(key+" on "+n.Name, func() bool { return n.Host.IsOff() || g.ask(n.Host, "get", key) == "kept" })
	}
}

func (g redisGroup) waitInSync() {
	g.WaitStatus("every node to be fit and in sync", func(s harness.Status) bool {
		var more struct{ Successors []string }
		g.Must(json.Unmarshal(s.Raw, &more))
		return len(more.Successors) == len(g.Nodes)-1
	})
	waitWitnesses(g.Group, g.WaitActive())
}

func TestSystemRedisFailsOverAndRejoins(t *testing.T) {
	t.Parallel()
	g := newRedis(t, 3)
	a, b, c := g.Node("a"), g.Node("b"), g.Node("c")
	g.expect(a.Host, "OK", "config", "rewrite") // must not make it start as a master
	g.Block(lab.Rule{From: a.Host, To: b.Host, Only: lab.TCP})
	g.set("late", b)
	if behind, ahead := g.position(b), g.position(c); behind >= ahead {
		t.Fatalf("b's position is %d and c's %d, though only c has the last write", behind, ahead)
	}
	// An election waits only a second for positions, which a busy machine can miss. So b sits this one out.
	g.MustRun("maintenance", "b", "on")
	a.PowerOff()
	g.Unblock()
	g.WaitActive(c)
	g.MustRun("maintenance", "b", "off")

	a.PowerOn()
	g.startRedis(a)
	g.expect(a.Host, "READONLY", "set", "stray", "1")
	a.Start()
	g.set("after")
	g.expect(b.Host, "kept", "get", "late")
	g.waitInSync()

	g.MustRun("switchover", "--to", "a")
	g.expect(c.Host, "READONLY", "set", "stray", "1")
	g.set("back")
	for _, n := range g.Nodes {
		g.expect(n.Host, "4", "dbsize")
		if strings.Contains(n.Log(), redisPassword) {
			t.Errorf("the password is in %s's log", n)
		}
	}
}

func TestSystemRedisMasterRestartsEmpty(t *testing.T) {
	t.Parallel()
	g := newRedis(t, 2)
	a, b := g.Node("a"), g.Node("b")
	a.Kill("redis-server")
	if result := g.hook(a, "demote"); result.Code != 0 {
		t.Errorf("a Redis that is down must count as demoted: %s", result)
	}
	g.Must(os.RemoveAll(a.Path("data")))
	g.startRedis(a)
	g.expect(a.Host, "READONLY", "set", "stray", "1")
	g.WaitActive(b)
	g.set("after")
	for _, n := range g.Nodes {
		g.expect(n.Host, "kept", "get", "first")
	}

	write(t, b.Path("example/password"), "wrong\n")
	if result := g.hook(b, "demote"); result.Code == 0 {
		t.Errorf("a master that refuses the password counts as demoted: %s", result)
	}
}

func TestSystemRedisMasterRestartsWithData(t *testing.T) {
	t.Parallel()
	g := newRedis(t, 2)
	a := g.Node("a")
	term := g.Status().Term
	a.Kill("redis-server")
	g.startRedis(a)
	g.WaitStatus("a new term to serve", func(s harness.Status) bool { return s.Term > term && s.Active != "" })
	g.set("after")
	g.expect(a.Host, "2", "dbsize")
}

func TestSystemRedisAllRestartOneEmpty(t *testing.T) {
	t.Parallel()
	g := newRedis(t, 2)
	a, b := g.Node("a"), g.Node("b")
	g.Wait("b's append-only file", func() bool {
		info := g.ask(b.Host, "info", "persistence")
		return strings.Contains(info, "aof_rewrite_in_progress:0") && strings.Contains(info, "aof_rewrite_scheduled:0") && strings.Contains(info, "aof_buffer_length:0")
	})
	b.PowerOff()
	a.PowerOff()
	g.Must(os.RemoveAll(a.Path("data")))
	for _, n := range g.Nodes {
		n.PowerOn()
		g.startRedis(n)
	}
	if result := g.hook(a, "promote"); result.Code == 0 || !strings.Contains(result.Stderr, "no data") {
		t.Fatalf("an empty Redis must refuse promotion: %s", result)
	}
	g.Start()
	g.WaitActive(b)
	g.set("after")
	g.expect(a.Host, "kept", "get", "first")
}
