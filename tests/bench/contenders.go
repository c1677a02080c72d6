package main

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// contender is a program, with its settings, that keeps an address on one of two hosts.
type contender struct {
	name string // two contenders of one name are taken to be the same
	// beat is the period of its heartbeats, or a multiple of it.
	beat  time.Duration
	setUp func(harness.T) *rig // starts no node
}

// rig is a contender in a lab of its own.
type rig struct {
	*harness.Group
	start func(*harness.Node)
	// steady waits until one node serves and the other is ready to take over, and returns the first.
	steady func() *harness.Node
	// servers are what the nodes supervise, if anything.
	servers map[*harness.Node]*lab.Process
	// hooked: hooks tell a server on each node when it is active, and clients talk to that.
	hooked bool
}

func (r *rig) startAll() {
	for _, n := range r.Nodes {
		r.start(n)
	}
}

// batonOptions describe two nodes with an address, default settings and a production-like etcd.
func batonOptions(t harness.T, settings harness.Settings) harness.Options {
	return harness.Options{
		Nodes: 2, EtcdMembers: 3, Etcd: lab.EtcdOptions{Binary: need(t, "etcd", "etcd-server"), Fsync: true},
		DefaultTimings: true, NoHooks: true, NoHealthCheck: true, Manual: true, Settings: settings,
	}
}

func batonRig(g *harness.Group) *rig {
	return &rig{Group: g, start: func(n *harness.Node) { n.Start() }, steady: func() *harness.Node {
		for _, n := range g.Others(g.WaitActive()) {
			g.WaitStandby(n)
		}
		return g.WaitSteady()
	}}
}

func batonWith(settings harness.Settings, beat time.Duration) contender {
	name := "baton"
	if len(settings) > 0 {
		name += strings.TrimPrefix(fmt.Sprint(settings), "map")
	}
	return contender{name: name, beat: beat, setUp: func(t harness.T) *rig {
		return batonRig(harness.New(t, batonOptions(t, settings)))
	}}
}

func batonAt(failoverTimeout time.Duration) contender {
	return batonWith(harness.Settings{"failover_timeout": failoverTimeout}, failoverTimeout/10)
}

// Like baton, it leaves the address where it is when a node returns.
const keepalivedConfig = `%sglobal_defs {
	vrrp_version 3
}
vrrp_instance bench {
	state BACKUP
	nopreempt
	interface %s
	virtual_router_id 51
	priority 100
	advert_int %g
	virtual_ipaddress {
		%s/32
	}
%s}
`

// The same hooks as baton gets: see hookServers.
const keepalivedHooks = `	notify_master "/bin/touch %[1]s"
	notify_backup "/bin/rm -f %[1]s"
	notify_fault "/bin/rm -f %[1]s"
`

func keepalivedAt(advert time.Duration) contender { return keepalivedWith(advert, false) }

func keepalivedWith(advert time.Duration, hooked bool) contender {
	name := fmt.Sprintf("keepalived[%s]", advert)
	if hooked {
		name += " with hooks"
	}
	return keepalivedExtended(name, advert, hooked, func(_ *harness.Group, n *harness.Node) (extras keepalivedExtras) {
		if hooked {
			extras.instance = fmt.Sprintf(keepalivedHooks, n.ActiveMark())
		}
		return extras
	})
}

// keepalivedExtras are what a row adds to one node's keepalived.
type keepalivedExtras struct {
	top, instance string   // lines of its file
	launcher      []string // a command that runs it
}

func keepalivedExtended(name string, advert time.Duration, hooked bool, extrasOf func(*harness.Group, *harness.Node) keepalivedExtras) contender {
	return contender{name: name, beat: advert, setUp: func(t harness.T) *rig {
		program := need(t, "keepalived", "keepalived")
		g := harness.New(t, harness.Options{Nodes: 2, EtcdMembers: harness.None, NoHooks: true, NoHealthCheck: true, Manual: true, Gated: hooked})
		launchers := map[*harness.Node][]string{}
		for _, n := range g.Nodes {
			n.Exempt("two holders are measured, and are no error in keepalived")
			extras := extrasOf(g, n)
			launchers[n] = extras.launcher
			text := fmt.Appendf(nil, keepalivedConfig, extras.top, lab.ServiceLink, advert.Seconds(), g.Addresses[0], extras.instance)
			g.Must(os.WriteFile(n.Path("keepalived.conf"), text, 0o644))
		}
		logStart := map[*harness.Node]int{}
		start := func(n *harness.Node) {
			logStart[n] = len(n.Log())
			// A killed run leaves its process ids behind, and they may be in use again.
			g.Must(os.RemoveAll(n.Path("main.pid")), os.RemoveAll(n.Path("vrrp.pid")))
			argv := slices.Concat(launchers[n], []string{program, "--dont-fork", "--log-console", "--no-syslog", "--vrrp",
				"--use-file", n.Path("keepalived.conf"), "--pid", n.Path("main.pid"), "--vrrp_pid", n.Path("vrrp.pid")})
			n.StartCommand(exec.Command(argv[0], argv[1:]...))
		}
		isIn := func(n *harness.Node, state string) bool {
			log := n.Log()[logStart[n]:]
			last := strings.LastIndex(log, "Entering ")
			return last >= 0 && strings.HasPrefix(log[last:], "Entering "+state) && n.Holds() == (state == "MASTER")
		}
		steady := func() (master *harness.Node) {
			g.Wait("one master and one backup", func() bool {
				master = g.WaitHolder()
				return isIn(master, "MASTER") && isIn(g.Others(master)[0], "BACKUP")
			})
			return master
		}
		return &rig{Group: g, start: start, steady: steady, hooked: hooked}
	}}
}
