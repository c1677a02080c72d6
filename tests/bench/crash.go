package main

import (
	"os/exec"
	"syscall"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func init() {
	register(failover{
		name: "service-killed", title: "the service is killed, `pidfile` check", order: 65, fault: serviceKilled,
		baton: batonWithPidfile(), target: within(50 * time.Millisecond),
	}.benchCase())
}

var serviceKilled = fault{
	name:   "service killed",
	strike: func(r *rig, n *harness.Node) { r.Must(r.servers[n].Signal(syscall.SIGKILL)) },
	mend:   forgetCrash,
}

func batonWithPidfile() contender {
	return withServers(batonWith(harness.Settings{"health.active.pidfile": "server.pid"}, 250*time.Millisecond))
}

// forgetCrash keeps the rounds apart. A service that dies on each node in turn is flapping, and they would
// measure the pauses that this earns. A restart ends the node's back-off, and a planned move the count of flaps.
func forgetCrash(r *rig, n *harness.Node) {
	r.restartWithServer(n)
	r.restartWithServer(r.steady())
}

func (r *rig) restartWithServer(n *harness.Node) {
	n.Signal(syscall.SIGTERM)
	n.WaitExit()
	r.Must(r.servers[n].Signal(syscall.SIGKILL))
	restart(r, n)
	r.startServer(n)
}

// serverName differs between nodes, since they share one list of processes.
func serverName(n *harness.Node) string { return "server-" + n.Name }

func (r *rig) startServer(n *harness.Node) {
	cmd := exec.Command(n.Script(serverName(n), "echo $$ >server.pid; [ -p idle ] || mkfifo idle; read _ <>idle"))
	cmd.Dir = n.Dir
	r.servers[n] = r.Background(n.Host, cmd, n.Path("server.log"))
}

// withServers gives each node a service that runs all the time.
func withServers(c contender) contender {
	setUp := c.setUp
	c.setUp = func(t harness.T) *rig {
		r := setUp(t)
		r.servers = map[*harness.Node]*lab.Process{}
		for _, n := range r.Nodes {
			r.startServer(n)
		}
		return r
	}
	return c
}
