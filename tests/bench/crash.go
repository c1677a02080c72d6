package main

import (
	"os/exec"
	"syscall"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func init() {
	const ms = time.Millisecond
	baton := batonWith(harness.Settings{"health.active.pidfile": "server.pid"}, 250*ms)
	// keepalived's vrrp_track_process needs the kernel's process connector, which a network namespace lacks.
	register(failover{
		name: "service-killed", title: "the service is killed, `pidfile` check", order: 65, fault: serviceKilled,
		baton: withServers(baton), target: within(50 * ms),
	}.benchCase())
}

var serviceKilled = fault{
	name:   "service killed",
	strike: func(r *rig, n *harness.Node) { r.Must(r.servers[n].Signal(syscall.SIGKILL)) },
	mend:   (*rig).startServer,
}

func (r *rig) startServer(n *harness.Node) {
	cmd := exec.Command(n.Script("server", "echo $$ >server.pid; [ -p idle ] || mkfifo idle; read _ <>idle"))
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
