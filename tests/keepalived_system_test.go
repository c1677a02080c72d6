//go:build system

package tests

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// One file for three hosts. Its notify script always fails, which must change nothing.
const keepalivedFile = `
vrrp_script up {
	script "/usr/bin/test ! -e ${_PWD}/down"
	interval 2
	fall 3
	weight -60
}
vrrp_instance svc {
	interface %s
	virtual_router_id 51
	@a priority 150
	@b priority 120
	@c priority 100
	authentication { auth_pass hunter22 }
	virtual_ipaddress { %s }
	track_script { up }
	notify "${_PWD}/told 'a b'"
}
`

func TestSystemImportTakesOverFromKeepalived(t *testing.T) {
	t.Parallel()
	program, err := exec.LookPath("keepalived")
	if err != nil {
		harness.Unavailable(t, err)
	}
	g := harness.New(t, harness.Options{NoHooks: true, NoHealthCheck: true, Manual: true})
	a, b, c := g.Node("a"), g.Node("b"), g.Node("c")
	waitTold := func(n *harness.Node, state string) {
		t.Helper()
		g.Wait(n.Name+" to be told "+state, func() bool {
			log, _ := os.ReadFile(n.Path("told.log"))
			return strings.HasSuffix(string(log), "a b|INSTANCE svc "+state+"\n")
		})
	}
	// behave is what both programs must do with the file.
	behave := func() {
		t.Helper()
		g.WaitHolder(a)
		waitTold(a, "MASTER 150")
		g.Must(os.WriteFile(a.Path("down"), nil, 0o600))
		g.WaitHolder(b)
		waitTold(b, "MASTER 120")
		g.Must(os.Remove(a.Path("down")))
		g.WaitHolder(a)
		waitTold(b, "BACKUP 120")
	}
	var exemptions []func()
	for _, n := range g.Nodes {
		exemptions = append(exemptions, n.Exempt("keepalived may have two holders"))
		n.Script("told", `first=$1; shift; echo "$first|$*" >>"$0.log"; exit 1`)
		g.Must(os.WriteFile(n.Path("keepalived.conf"), fmt.Appendf(nil, keepalivedFile, lab.ServiceLink, g.Addresses[0]), 0o600))
		n.StartCommand(exec.Command(program, "--dont-fork", "--log-console", "--no-syslog", "--vrrp", "--config-id", n.Name,
			"--use-file", n.Path("keepalived.conf"), "--pid", n.Path("main.pid"), "--vrrp_pid", n.Path("vrrp.pid")))
	}
	behave()

	for _, n := range []*harness.Node{c, b, a} {
		g.MustRun("import", "keepalived", n.Path("keepalived.conf"), "--out", n.Path("out"), "--host", n.Name, "--endpoints", strings.Join(g.Etcd.Endpoints(), ","))
		text, err := os.ReadFile(n.Path("out/svc.yaml"))
		// The hosts share a host name and a disk.
		g.Must(err, os.WriteFile(n.ConfigFile, fmt.Appendf(text, "node: %s\nrun_dir: %s\n", n.Name, n.RunDir), 0o600))
		n.Stop()
		g.WaitReleased(n)
	}
	for _, end := range exemptions {
		end()
	}
	g.Start()
	behave()
	g.WaitStandby(b)
	a.PowerOff()
	g.WaitHolder(b)
	waitTold(b, "MASTER 120")
}
