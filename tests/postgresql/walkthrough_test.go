//go:build system

package postgresql

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

var step = regexp.MustCompile("(?s)\\*\\*\\d\\. On (every host|db1|the other hosts),\\*\\*.*?```sh\n(.*?)```")

// ownFiles gives a command its host's name and its host's own folders, where the page expects them.
const ownFiles = `set -e
hostname "${HOST##*/}"
mount -t overlay overlay -o "lowerdir=$HOST/skeleton:/etc" /etc
mount --bind "$HOST/checkout" /mnt
for dir in /etc/baton /etc/systemd/system /var/lib/postgresql /run /root; do mount --bind "$HOST/fs$dir" "$dir"; done
cd /mnt
apt-get() { :; }
systemctl() { :; }
scp() { cp -p "$1" "$HOST/../${2%%:*}/fs${2#*:}"; }
`

// asTheUnit starts baton as baton.service does with the example's drop-in.
const asTheUnit = `user=$(sed -n 's/^User=//p' /etc/systemd/system/baton.service.d/postgresql.conf)
install -d -o "$user" /run/postgresql
install -d -o "$user" -m 700 /run/baton
chown -R "$user" /run/baton
caps=-all,+net_admin,+net_raw
exec setpriv --reuid "$user" --regid "$user" --init-groups --inh-caps $caps --ambient-caps $caps --bounding-set $caps \
	baton run -c /etc/baton/baton.yaml
`

// TestSystemWalkthrough runs the commands of docs/postgresql.md.
func TestSystemWalkthrough(t *testing.T) {
	takeTurn(t)
	c := pglab.Hosts(t, pglab.Options{})
	hosts := []*harness.Node{c.AddNode("db1"), c.AddNode("db2"), c.AddNode("db3")}
	var nodes []string
	for _, n := range hosts {
		nodes = append(nodes, n.Name+"="+n.Host.IP4.String())
		for _, dir := range []string{
			"skeleton/baton", "skeleton/systemd/system", "fs/etc/baton", "fs/etc/systemd/system", "fs/var/lib/postgresql", "fs/run", "fs/root",
		} {
			c.Must(os.MkdirAll(n.Path(dir), 0o755))
		}
		c.Must(os.CopyFS(n.Path("checkout/examples/postgresql"), os.DirFS(filepath.Join(pglab.Root(t), "examples/postgresql"))))
	}
	addresses := fmt.Sprintf("NODES='%s' ETCD=%s\n", strings.Join(nodes, " "), c.Etcd.Endpoints()[0])
	shell := func(n *harness.Node, script string) *exec.Cmd {
		cmd := exec.Command("unshare", "--mount", "--uts", "bash", "-c", ownFiles+script)
		cmd.Env = append(harness.Environ(t), "HOST="+n.Dir)
		return cmd
	}

	page, err := os.ReadFile(filepath.Join(pglab.Root(t), "docs/postgresql.md"))
	c.Must(err)
	steps := step.FindAllStringSubmatch(string(page), -1)
	if len(steps) != 8 {
		t.Fatalf("found %d steps on the page, want 8", len(steps))
	}
	variables := steps[1][2] + addresses
	steps[6][2] += steps[7][2] // "in the same shell"
	var last harness.Result
	for _, s := range steps[:7] {
		for _, n := range map[string][]*harness.Node{"every host": hosts, "db1": hosts[:1], "the other hosts": hosts[1:]}[s[1]] {
			if last = c.Exec(n.Host, shell(n, variables+s[2])); last.Code != 0 {
				t.Fatalf("on %s: %s", n, last)
			}
			if strings.Contains(s[2], "systemctl enable --now baton") {
				n.StartCommand(shell(n, asTheUnit))
			}
		}
	}
	t.Log(last.Stdout, last.Stderr)
	if !strings.HasSuffix(last.Stdout, "it works|db2\n") {
		t.Error("the last step does not print what the page says")
	}
}
