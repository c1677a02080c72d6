package main

import (
	_ "embed"
	"encoding/xml"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

//go:embed pacemaker.sh
var pacemakerHost string

// corosyncConfig leaves every timing at its default.
const corosyncConfig = `totem {
	version: 2
	cluster_name: bench
}
quorum {
	provider: corosync_votequorum
	two_node: 1
}
nodelist {
	node {
		name: a
		nodeid: 1
		ring0_addr: %s
	}
	node {
		name: b
		nodeid: 2
		ring0_addr: %s
	}
}
logging {
	to_stderr: yes
	to_syslog: no
}
resources {
	watchdog_device: off
}
system {
	move_to_root_cgroup: no
}
`

// pacemakerConfig departs from the defaults twice, to do the same work as baton:
// a fenced host stays off, and the service stays where it is when a host returns.
const pacemakerConfig = `<cib validate-with="pacemaker-3.0" admin_epoch="0" epoch="1" num_updates="0"><configuration>
<crm_config><cluster_property_set id="options"><nvpair id="action" name="stonith-action" value="off"/></cluster_property_set></crm_config>
<nodes/>
<resources>
	<group id="service">
		<meta_attributes id="meta"><nvpair id="sticky" name="resource-stickiness" value="1"/></meta_attributes>
		<primitive id="dummy" class="ocf" provider="heartbeat" type="Dummy">
			<operations><op id="dummy-monitor" name="monitor" interval="10s" timeout="20s"/></operations>
		</primitive>
		<primitive id="address" class="ocf" provider="heartbeat" type="IPaddr2">
			<instance_attributes id="address-params">
				<nvpair id="ip" name="ip" value="%s"/><nvpair id="nic" name="nic" value="%s"/><nvpair id="mask" name="cidr_netmask" value="32"/>
			</instance_attributes>
			<operations><op id="address-monitor" name="monitor" interval="10s" timeout="20s"/></operations>
		</primitive>
	</group>
	%s
</resources>
<constraints>
	<rsc_location id="not-on-a" rsc="fence-a" node="a" score="-INFINITY"/>
	<rsc_location id="not-on-b" rsc="fence-b" node="b" score="-INFINITY"/>
</constraints>
</configuration><status/></cib>
`

const pacemakerFence = `<primitive id="fence-%[1]s" class="stonith" type="fence_dummy"><instance_attributes id="fence-%[1]s-params">
	<nvpair id="host-%[1]s" name="pcmk_host_list" value="%[1]s"/><nvpair id="outlet-%[1]s" name="status_file" value="/run/outlets/%[1]s"/>
</instance_attributes></primitive>`

// pacemakerBeat is about two turns of Corosync's token on an idle ring.
const pacemakerBeat = time.Second

var pacemaker = contender{name: "pacemaker", beat: pacemakerBeat, setUp: func(t harness.T) *rig {
	need(t, "pacemakerd", "pacemaker")
	need(t, "crm_mon", "pacemaker-cli-utils")
	need(t, "fence_dummy", "fence-agents")
	g := harness.New(t, harness.Options{Nodes: 2, EtcdMembers: harness.None, NoHooks: true, NoHealthCheck: true, Manual: true})
	g.Timeout = 3 * time.Minute // its first election alone takes 20 s
	fences := fmt.Sprintf(pacemakerFence, "a") + fmt.Sprintf(pacemakerFence, "b")
	for _, n := range g.Nodes {
		n.Exempt("two holders are measured, and are not baton's")
		g.Must(os.WriteFile(n.Path("corosync.conf"), fmt.Appendf(nil, corosyncConfig, g.Nodes[0].Host.IP4, g.Nodes[1].Host.IP4), 0o644),
			os.WriteFile(n.Path("cib.xml"), fmt.Appendf(nil, pacemakerConfig, g.Addresses[0], lab.ServiceLink, fences), 0o644))
	}
	start := func(n *harness.Node) {
		switchOn(g, n)
		cmd := exec.Command("unshare", "--mount", "--uts", "--ipc", "sh", "-c", pacemakerHost, "host", n.Name, outlets(g))
		cmd.Dir, cmd.Env = n.Dir, []string{"PATH=" + os.Getenv("PATH")}
		n.StartCommand(cmd)
	}
	steady := func() (active *harness.Node) {
		g.Wait("Pacemaker to be idle, with all resources started", func() bool {
			time.Sleep(500 * time.Millisecond)
			active = g.WaitHolder()
			return pacemakerIsSteady(g, active)
		})
		return active
	}
	return &rig{Group: g, start: start, steady: steady}
}}

// pacemakerIsSteady asks the active. Each fence device runs on the other's host, so with all started, both hosts are members.
func pacemakerIsSteady(g *harness.Group, active *harness.Node) bool {
	ask := func(args ...string) string {
		result := g.Exec(active.Host, exec.Command("nsenter", append([]string{"--target", strconv.Itoa(active.PID()), "--mount", "--uts", "--ipc"}, args...)...))
		return result.Stdout + result.Stderr
	}
	type resource struct {
		Role string `xml:"role,attr"`
	}
	var status struct {
		Controller struct {
			Name string `xml:"name,attr"`
		} `xml:"summary>current_dc"`
		Service []resource `xml:"resources>group>resource"`
		Fences  []resource `xml:"resources>resource"`
	}
	if xml.Unmarshal([]byte(ask("crm_mon", "--output-as", "xml")), &status) != nil {
		return false
	}
	started := slices.Equal(append(status.Service, status.Fences...), slices.Repeat([]resource{{"Started"}}, 4))
	return started && strings.Contains(ask("crmadmin", "--status", status.Controller.Name), "S_IDLE")
}
