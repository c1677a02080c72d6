//go:build system

package postgresql

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

// releasedScripts is the example that came before the driver.
const releasedScripts = "20d1f68bc37c09c11652335b7f37635ce660fc55:examples/postgresql"

// installScripts sets a node up as that release's page did, but in folders of its own.
func installScripts(t *testing.T, c *pglab.Cluster, n *harness.Node, kind string) {
	unpack := exec.Command("bash", "-ec", `set -o pipefail; mkdir "$2"; git -C ../.. -c tar.umask=022 archive "$1" | tar -xC "$2"`, "bash", releasedScripts, n.Path("etc"))
	if out, err := unpack.CombinedOutput(); err != nil {
		t.Fatalf("cannot get the released scripts; a shallow clone needs `git fetch --unshallow`: %v\n%s", err, out)
	}
	var nodes []string
	for _, n := range c.Nodes {
		nodes = append(nodes, n.Name+"="+n.Host.IP4.String())
	}
	shipped, err := os.ReadFile(n.Path("etc/settings.sh"))
	c.Must(err, os.WriteFile(n.Path("etc/settings.sh"), fmt.Appendf(shipped, "nodes='%s'\nhome=%s\nsocket_dir=%s\ninitdb_options=\"$initdb_options --wal-segsize=1\"\n",
		strings.Join(nodes, " "), n.Path("pg"), n.Path("socket")), 0o644))
	setup := exec.Command(n.Path("etc/setup.sh"), kind, n.Name)
	setup.Stdin = strings.NewReader(c.Password + "\n")
	if result := c.Exec(n.Host, setup); result.Code != 0 {
		t.Fatalf("%s", result)
	}
	n.ConfigFile = n.Path("etc/baton.yaml")
	n.Env = []string{"BATON_NODE=" + n.Name, "BATON_RUN_DIR=" + n.RunDir, "BATON_ETCD_ENDPOINTS=" + strings.Join(c.Etcd.Endpoints(), ",")}
}

func TestSystemScriptsWorkAndMoveToTheDriver(t *testing.T) {
	takeTurn(t)
	c := pglab.Hosts(t, pglab.Options{})
	c.Password = rand.Text()
	for i, kind := range []string{"first", "other", "other"} {
		installScripts(t, c, c.Nodes[i], kind)
		c.StartNode(c.Nodes[i])
	}
	first := c.WaitInSync()
	c.SQL(first, fmt.Sprintf("create role %s login password '%s'; %s; alter table commits owner to %[1]s", c.App.User, c.App.Password, pglab.Schema))
	w := c.StartWriter(20 * time.Millisecond)
	c.WaitCommit(w)

	first.PowerOff()
	c.WaitCommit(w)
	pglab.Boot(first)
	c.StartNode(first)
	primary, _ := audit(t, c, w)

	// The steps of docs/postgresql.md.
	move := func(n *harness.Node) {
		n.Stop()
		password := c.Exec(n.Host, exec.Command("flock", n.Path("pg/follow.lock"), "cut", "-d:", "-f5", n.Path("pg/pgpass")))
		if strings.TrimSpace(password.Stdout) != c.Password {
			t.Fatalf("that is not the password: %s", password)
		}
		n.ConfigFile, n.Env = n.Path("baton.yaml"), nil
		c.Configure(n)
		c.StartNode(n)
		c.WaitResult(n.Name+" to stream under the driver", func(r harness.Result) bool {
			return strings.Contains(strings.Join(strings.Fields(r.Stdout), " "), n.Name+" streaming ")
		}, "status")
		c.WaitInSync()
		c.WaitCommit(w)
	}
	for _, n := range c.Others(primary) {
		move(n)
	}
	c.MustRun("switchover")
	c.WaitInSync()
	move(primary)

	// The driver stands by itself, and can follow the primary to the node that came last.
	for _, n := range c.Nodes {
		c.Must(os.Remove(n.Path("etc/hook.sh")), os.Remove(n.Path("etc/follow.sh")))
	}
	c.MustRun("switchover", "--to", primary.Name)
	c.WaitCommit(w)
	audit(t, c, w)
	for _, n := range c.Nodes {
		if _, err := os.Stat(pglab.Home(n, "saved/data")); err == nil {
			t.Errorf("%s was copied, and not taken over as it was", n)
		}
	}
}
